import { fork } from 'node:child_process';
import { once } from 'node:events';
import { adopt, freeze, kill } from './children.mjs';
import { FaultyProxy } from './proxy.mjs';

/** Runs a program that uses app.mjs. It reaches Redis through the proxy `toRedis`. */
export class AppProcess {
  /** What the program said when it had started. Unset while it is down. */
  greeting;
  #child;
  #restarts = Promise.resolve();
  #unanswered = new Map();
  #lastId = 0;

  constructor(program, ledger, sabotage) {
    Object.assign(this, { program, ledger, sabotage });
  }

  async start(redis) {
    this.toRedis = await FaultyProxy.start(() => redis.address);
    await this.#fork();
    return this;
  }

  /** `whileDown` is awaited in between. */
  restart(signal, whileDown) {
    this.#restarts = this.#restarts.then(async () => {
      const disconnected = once(this.#child, 'disconnect');
      this.greeting = undefined;
      await Promise.all([kill(this.#child, signal), disconnected]);
      for (const answer of this.#unanswered.values()) answer({ isDown: true });
      this.#unanswered.clear();
      await whileDown();
      await this.#fork();
    });
    return this.#restarts;
  }

  freeze(whileFrozen) {
    return freeze(this.#child, whileFrozen);
  }

  /** Runs a method at most once. Resolves with `{ result }`, `{ failure }` or `{ isDown }`. */
  async ask(method, params) {
    if (!this.greeting) return { isDown: true };
    const id = ++this.#lastId;
    this.#child.send({ id, method, params });
    return new Promise((resolve) => this.#unanswered.set(id, resolve));
  }

  /** Called when a new process can be asked. */
  onStart() {}

  async #fork() {
    const args = [this.toRedis.port, this.sabotage];
    this.#child = adopt(fork(new URL(this.program, import.meta.url), args), this.program);
    this.greeting = await new Promise((resolve) => {
      this.#child.on('message', ({ greeting, refused, waited, error, id, ...answer }) => {
        if (greeting) resolve(greeting);
        else if (refused) this.ledger.onRefusal(refused, waited);
        else if (error) this.ledger.violate('error', error);
        this.#unanswered.get(id)?.(answer);
        this.#unanswered.delete(id);
      });
    });
    this.onStart();
  }
}
