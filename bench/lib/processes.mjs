// Child processes, held to given cores, that speak lines of JSON and never outlive the harness.

import { spawn } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { createInterface } from 'node:readline';

const EXIT_PATIENCE_MS = 10_000;
const running = new Set();

process.on('exit', () => {
  for (const child of running) child.kill();
});
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => process.exit(1));

/**
 * The last two cores that this process may use: the first tends to take the interrupts. The subject
 * and the load have one each if `pinned`, and otherwise share both.
 */
export function pickCores({ pinned = true } = {}) {
  const [, list] = readFileSync('/proc/self/status', 'utf8').match(/Cpus_allowed_list:\s*(\S+)/);
  const allowed = list.split(',').flatMap((range) => {
    const [first, last = first] = range.split('-').map(Number);
    return Array.from({ length: last - first + 1 }, (_, i) => first + i);
  });
  if (allowed.length < 2) throw new Error('The benchmark needs two cores');
  const both = allowed.slice(-2).join();
  return pinned ? { subject: allowed.at(-1), load: allowed.at(-2) } : { subject: both, load: both };
}

export class Child {
  #name;
  #process;
  #lines;
  #closed;
  #errors = '';
  #ignoresInput;

  /**
   * `showErrors` passes standard error through, where otherwise only a failure would quote it.
   * `ignoresInput` is for a program that cannot be asked to exit, and is killed instead.
   */
  constructor({ name, core, command, env, showErrors, ignoresInput }) {
    this.#name = name;
    this.#ignoresInput = ignoresInput;
    // In a process group of its own, so that a wrapper such as perf is ended with what it wraps.
    // A frozen child would not see its input end if the harness were killed, hence the signal.
    const args = ['--pdeathsig', 'KILL', 'taskset', '-c', core, ...command];
    this.#process = spawn('setpriv', args, { env, detached: true });
    running.add(this);
    this.#closed = new Promise((resolve) => {
      this.#process.on('close', (code, signal) => {
        running.delete(this);
        resolve(signal ?? `status ${code}`);
      });
    });
    this.#process.on('error', (error) => {
      this.#errors += error.message;
    });
    this.#process.stdin.on('error', () => {}); // An early exit is reported by receive().
    this.#process.stderr.on('data', (text) => {
      if (showErrors) process.stderr.write(text);
      else this.#errors = (this.#errors + text).slice(-2000);
    });
    this.#lines = createInterface({ input: this.#process.stdout })[Symbol.asyncIterator]();
  }

  get pid() {
    return this.#process.pid;
  }

  get errors() {
    return this.#errors.trim();
  }

  /** The next line of JSON. Other output, such as that of --trace-gc, is passed on. */
  async receive(timeoutSeconds = 30) {
    let timedOut = false;
    const timer = setTimeout(() => {
      timedOut = true;
      this.kill();
    }, timeoutSeconds * 1e3);
    try {
      for (;;) {
        const { value: line, done } = await this.#lines.next();
        if (done) break;
        if (line.startsWith('{"')) return JSON.parse(line);
        console.error(line);
      }
      const ending = await this.#closed;
      throw new Error(`The ${this.#name} ${timedOut ? 'timed out' : `ended with ${ending}`}`);
    } finally {
      clearTimeout(timer);
    }
  }

  request(line = '', timeoutSeconds) {
    this.#process.stdin.write(`${line}\n`);
    return this.receive(timeoutSeconds);
  }

  /** Asks for an orderly exit, which lets a profiler write its file. */
  async stop() {
    this.#process.stdin.end();
    const timer = setTimeout(() => this.kill(), this.#ignoresInput ? 0 : EXIT_PATIENCE_MS);
    for await (const line of this.#lines) console.error(line);
    await this.#closed;
    clearTimeout(timer);
  }

  kill() {
    if (!running.has(this) || this.#process.pid === undefined) return;
    try {
      process.kill(-this.#process.pid, 'SIGKILL');
    } catch (error) {
      if (error.code !== 'ESRCH') throw error;
    }
  }
}

// Variables that would silently change what a subject's name stands for.
export const inheritedEnv = Object.fromEntries(
  Object.entries(process.env).filter(([name]) => !/^(FLEETWS_|WS_NO_|NODE_OPTIONS$)/.test(name)),
);

/** Children that are stopped together, in the order they started. */
export class Group {
  #children = [];

  start = (options) => {
    this.#children.push(new Child(options));
    return this.#children.at(-1);
  };

  async stop() {
    for (const child of this.#children) await child.stop();
  }

  /** Adds what the children wrote to standard error. */
  explain(error) {
    const output = this.#children.map((child) => child.errors).filter(Boolean);
    return new Error([error.message, ...output].join('\n'));
  }
}

/** Runs `body` with a function that starts children, and then stops them. */
export async function withChildren(body) {
  const group = new Group();
  const [outcome] = await Promise.allSettled([body(group.start)]);
  await group.stop();
  if (outcome.status === 'fulfilled') return outcome.value;
  throw group.explain(outcome.reason);
}
