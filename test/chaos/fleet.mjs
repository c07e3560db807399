import { setTimeout as sleep } from 'node:timers/promises';
import { Chance } from './chance.mjs';
import { Crowd } from './crowd.mjs';
import { gapsOf, HARMLESS, isSubscriber, LOSSY, rollsBack } from './faults.mjs';
import { Ledger } from './ledger.mjs';
import { OF_LOGINS } from './login-faults.mjs';
import { Moderator } from './moderator.mjs';
import { PresenceJudge } from './presence.mjs';
import { FaultyProxy } from './proxy.mjs';
import { RedisPair } from './redis-pair.mjs';
import { ServerProcess } from './server-process.mjs';
import { PRESENCE_EXPIRY, REPAIR_TIME, TOPICS } from './settings.mjs';
import { eventually, PATIENCE } from './wait.mjs';
import { WorkerProcess } from './worker-process.mjs';

const NETWORKS = 3;

/** Redis, the servers, the worker and the clients, and the steps of a round. */
export class Fleet {
  ledger = new Ledger();
  presence = new PresenceJudge(this.ledger);
  /** In milliseconds. */
  slowestRepair = 0;

  static async start({ seed, servers, clients, sabotage }) {
    const fleet = new Fleet();
    const { ledger, presence } = fleet;
    const times = (length, start) => Promise.all(Array.from({ length }, start));
    const balancer = new Chance(seed, 'balancer');
    const anyServer = () => balancer.pick(fleet.servers.flatMap(({ address }) => address ?? []));
    fleet.redis = await RedisPair.start();
    [fleet.servers, fleet.worker] = await Promise.all([
      times(servers, () => new ServerProcess(ledger, sabotage).start(fleet.redis)),
      new WorkerProcess(ledger, sabotage).start(fleet.redis),
    ]);
    fleet.networks = await times(NETWORKS, () => FaultyProxy.start(anyServer));
    fleet.crowd = new Crowd(fleet.networks, ledger, presence, new Chance(seed, 'traffic'));
    const processes = [...fleet.servers, fleet.worker];
    fleet.moderator = new Moderator(processes, ledger, fleet.crowd, new Chance(seed, 'erasures'));
    await fleet.crowd.settleIn(clients);
    await fleet.settle();
    return fleet;
  }

  /** Runs overlapping faults under traffic, which may stop before they do. */
  async storm(names, rate, chanceFor) {
    const timing = chanceFor('timing');
    const faults = names.map(async (name, index) => {
      await sleep(timing.between(200, 700));
      const chance = chanceFor(index);
      if (!(name in LOSSY)) await { ...HARMLESS, ...OF_LOGINS }[name](this, chance);
      else await this.#lose(name, chance);
    });
    const over = Promise.all(faults);
    const quiet = timing.between(0, 2) === 0 ? sleep(1000) : over.then(() => sleep(300));
    let isQuiet = false;
    quiet.then(() => {
      isQuiet = true;
    });
    this.presence.startRound(this.crowd.seats);
    const isOver = () => isQuiet;
    await Promise.all([
      over,
      this.crowd.bustle(rate, isOver),
      this.#work(rate, isOver, chanceFor('work')),
    ]);
  }

  /** Ends a round. After it, no effect of its faults is left that could excuse anything in the next. */
  async settle() {
    const { residents } = this.crowd;
    const isBack = () => residents.every(({ isOut }) => !isOut);
    if (!(await eventually(isBack))) this.ledger.violate('silent', 'a login did not come back');
    // First without a further message, which would point a server to what it has missed.
    if (await this.#deliver()) await this.#reachEveryone();
    this.ledger.endRound();
    if (this.ledger.violations.size === 0) await this.#checkPresence(PATIENCE);
  }

  /** No server can subscribe, so each has to ask the store for these messages. */
  async sayUnheard() {
    const mends = this.servers.map(({ toRedis }) => toRedis.impair(['cut'], isSubscriber));
    for (const topic of TOPICS) this.crowd.say(topic);
    await eventually(() => this.crowd.unanswered === 0);
    const start = performance.now();
    await this.#deliver(REPAIR_TIME);
    this.slowestRepair = Math.max(this.slowestRepair, performance.now() - start);
    for (const mend of mends) mend();
    this.ledger.endRound();
  }

  /** In the end, every list must be exact. */
  async finish() {
    this.crowd.dismissVisitors();
    await this.#checkPresence(PRESENCE_EXPIRY, 0);
    this.ledger.endRound();
  }

  #lose(name, chance) {
    const { ledger } = this;
    const loss = () => ledger.duringLoss(gapsOf(name), () => LOSSY[name](this, chance));
    return rollsBack(name) ? ledger.erasures.duringRollback(loss) : loss();
  }

  /** For ten messages of the clients, the worker sends about two, and about one is erased. */
  async #work(rate, isOver, chance) {
    while (!isOver()) {
      this.worker.say(chance.pick(TOPICS));
      if (chance.between(0, 1)) this.moderator.erase();
      await sleep(chance.between(0, Math.round(10_000 / rate)));
    }
  }

  /** Waits until each seat has had every acknowledged message, or a gap for it. */
  async #deliver(limit) {
    const { crowd, ledger, moderator, worker } = this;
    const areIdle = async () =>
      (await Promise.all(this.servers.map((server) => server.isIdle()))).every(Boolean);
    const unanswered = () => crowd.unanswered + moderator.unanswered + worker.jobs.size;
    if (!(await eventually(async () => unanswered() === 0 && (await areIdle())))) {
      if (moderator.unanswered > 0) ledger.violate('lost', 'an erase or a history() has no answer');
    }
    const behind = () =>
      [...crowd.seats].filter(({ isReady, reader }) => !isReady || ledger.owedTo(reader).length);
    // Once the run has failed, it is not worth the wait.
    await eventually(() => behind().length === 0 || ledger.violations.has('hole'), limit);
    const late = behind();
    for (const { isReady, reader } of late) {
      const texts = ledger.owedTo(reader).map(({ text }) => text);
      ledger.violate('missed', `${reader.name} ${isReady ? `lacks ${texts}` : 'is not ready'}`);
    }
    return late.length === 0;
  }

  /** Gaps alone do not end a round: each seat must get a new message. */
  async #reachEveryone() {
    let unreached;
    for (let tries = 0; tries < 4; tries++) {
      const texts = TOPICS.map((topic) => this.crowd.say(topic)?.text);
      if (!(await this.#deliver())) return;
      const hasOne = ({ reader }) => texts.some((text) => reader.texts.has(text));
      unreached = [...this.crowd.seats].find((seat) => !hasOne(seat));
      if (!unreached) return;
    }
    this.ledger.violate('missed', `${unreached.reader.name} gets no new messages`);
  }

  /** Looks at each client's list, and at what a server's `members` gives. */
  async #checkPresence(limit, allowance) {
    const { crowd, presence } = this;
    const [{ client }] = crowd.residents;
    const firstFault = async () => {
      const seats = [...crowd.seats];
      for (const { topic, joined, reader } of seats) {
        const fault = presence.faultOf(topic, joined.members, seats, allowance);
        if (fault) return `for ${reader.name}, ${fault}`;
      }
      for (const topic of TOPICS) {
        const members = await client.call('members', topic, { retry: true }).catch(() => []);
        const fault = presence.faultOf(topic, members, seats, allowance);
        if (fault) return `in the store of ${topic.id}, ${fault}`;
      }
      return undefined;
    };
    let fault;
    const isRight = async () => {
      fault = await firstFault();
      return !fault;
    };
    if (!(await eventually(isRight, limit))) this.ledger.violate('presence', fault);
  }
}
