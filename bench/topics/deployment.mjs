import { setTimeout as sleep } from 'node:timers/promises';
import { startChat, startRedis, waitFor } from '../lib/servers.mjs';
import { Relay } from './relay.mjs';

export const LISTENERS = 50;
const MESSAGE_INTERVAL_MS = 20;
/** Enough for the longest outage, which is socket.io's 45 s on a silent link. */
const HISTORY_SIZE = 10_000;
const PATIENCE_SECONDS = 90;
/** How long late messages and notices are waited for. */
const SETTLE_MS = 5000;

/**
 * Two chat servers on one Redis. A speaker says numbered messages on the first, to which it is
 * connected directly. Listeners reach the second through a relay, and so does each server its Redis.
 */
export class Deployment {
  #start;
  #cores;
  #closers = [];
  #speaker;
  #listeners = [];
  #timer;
  #said = 0;

  constructor(start, { subject, load }) {
    this.#start = start;
    this.#cores = `${subject},${load}`;
  }

  async open({ program, join }, { delay, greets = true }) {
    this.redis = await this.startRedis();
    const startServer = async () => {
      const toRedis = this.#keep(await Relay.open(this.redis.port));
      const settings = { historySize: HISTORY_SIZE, redisPort: toRedis.port, greets };
      return { toRedis, ...(await startChat(this.#start, this.#cores, program, settings)) };
    };
    const startMember = async (port) => {
      const log = { received: [], toldAt: -1 };
      const onMessage = ({ number }) => log.received.push(number);
      const onLoss = () => {
        log.toldAt = this.#said;
      };
      return { log, client: this.#keep(await join(port, { delay, onMessage, onLoss })) };
    };
    this.first = await startServer();
    this.second = await startServer();
    this.network = this.#keep(await Relay.open(this.second.port));
    this.#speaker = await startMember(this.first.port);
    for (let i = 0; i < LISTENERS; i++) this.#listeners.push(await startMember(this.network.port));
    await sleep(500);
  }

  startRedis() {
    return startRedis(this.#start, this.#cores);
  }

  speak() {
    const say = () => this.#speaker.client.say({ number: this.#said++ });
    this.#timer ??= setInterval(say, MESSAGE_INTERVAL_MS);
  }

  hush() {
    clearInterval(this.#timer);
    this.#timer = undefined;
  }

  /** Resolves when every listener has connected this often. */
  connected(count) {
    const isDone = () => this.#listeners.every(({ client }) => client.connections >= count);
    return waitFor('the listeners to reconnect', isDone, PATIENCE_SECONDS);
  }

  /** Speaks until every listener hears new messages. */
  flowing() {
    const from = this.#said;
    this.speak();
    const isDone = () => this.#listeners.every(({ log }) => log.received.at(-1) >= from);
    return waitFor('messages to flow', isDone, PATIENCE_SECONDS);
  }

  /** Counts the listeners with each outcome. A message is owed to all if any member received it. */
  async judge() {
    await this.flowing();
    await sleep(500);
    this.hush();
    await sleep(SETTLE_MS);
    const logs = this.#listeners.map(({ log }) => log);
    const owed = [...new Set([this.#speaker.log, ...logs].flatMap(({ received }) => received))];
    const outcome = { silent: 0, told: 0, doubled: 0, mostMissed: 0 };
    for (const { received, toldAt } of logs) {
      const distinct = new Set(received);
      const missed = owed.filter((number) => !distinct.has(number));
      // A notice covers what was said before it, which the application can then reload.
      if (missed.some((number) => number >= toldAt)) outcome.silent++;
      if (toldAt >= 0) outcome.told++;
      if (distinct.size < received.length) outcome.doubled++;
      outcome.mostMissed = Math.max(outcome.mostMissed, missed.length);
    }
    return outcome;
  }

  close() {
    this.hush();
    for (const closer of this.#closers.toReversed()) closer.close();
  }

  #keep(closer) {
    this.#closers.push(closer);
    return closer;
  }
}
