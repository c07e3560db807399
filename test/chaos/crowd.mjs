import { setTimeout as sleep } from 'node:timers/promises';
import { RpcClient } from 'fleetws/rpc';
import { Account } from './accounts.mjs';
import { Reader } from './ledger.mjs';
import { REACH } from './moderator.mjs';
import { Resident } from './resident.mjs';
import { HOST, TOPICS } from './settings.mjs';

const CLIENT_OPTIONS = {
  heartbeat: { interval: 500, timeout: 700 },
  connectTimeout: 1500,
  minDelay: 40,
  maxDelay: 400,
  timeout: 0,
};

/** The clients. Residents log in, stay and talk. Each visitor is a new user, who listens for a while. */
export class Crowd {
  residents = [];
  /** The joined topics, each as `{ user, topic, joined, reader }`. */
  seats = new Set();
  counts = { connections: 0, visitors: 0, secondJoins: 0, logouts: 0, closedByLogin: 0 };
  unanswered = 0;
  #visitors = new Set();
  #secondSeats = new Set();

  constructor(networks, ledger, presence, chance) {
    Object.assign(this, { networks, ledger, presence, chance });
  }

  /** Some users have two clients, and each client is in two topics. */
  async settleIn(count) {
    for (let index = 0; index < count; index++) {
      const user = `user${index % Math.ceil(count * 0.75)}`;
      const connected = this.#connect(user, `${user}.${index}`, index);
      const resident = new Resident(connected, new Account(user, this.chance), () => {
        for (const seat of resident.seats) if (!seat.isWithdrawn) this.reseat(resident, seat);
      });
      resident.client.on('logout', () => this.counts.logouts++);
      await resident.logIn();
      const others = TOPICS.filter((_, place) => place !== index % TOPICS.length);
      for (const topic of others) this.#join(resident, topic, {});
      this.residents.push(resident);
    }
    await Promise.all([...this.seats].map(({ joined }) => joined.ready));
  }

  /** Joins a topic that has closed again, from where it stopped. */
  reseat(resident, seat) {
    if (!seat.isClosed) return;
    resident.seats = resident.seats.filter((other) => other !== seat);
    this.#join(resident, seat.topic, { since: seat.joined.position });
  }

  /** Gives nothing if the sender knows that it is logged out. */
  say(topic, sender = this.chance.pick(this.residents)) {
    const { client, name } = sender;
    if (sender.isOut) return undefined;
    const message = this.ledger.onSend(name, topic);
    this.unanswered++;
    client
      .call('say', { ...topic, text: message.text }, { retry: true })
      .then(
        (position) => this.ledger.onAcknowledged(message, position),
        (error) => this.ledger.onFailed(message, error, this.#isLoggedOut(sender, error)),
      )
      .finally(() => this.unanswered--);
    return message;
  }

  /** Sends about `rate` messages a second, in bursts of one to three, while visitors come and go. */
  async bustle(rate, isOver) {
    const { chance } = this;
    this.turnOver();
    while (!isOver()) {
      const [topic, sender] = [chance.pick(TOPICS), chance.pick(this.residents)];
      for (let left = chance.between(1, 3); left > 0; left--) this.say(topic, sender);
      if (chance.between(0, Math.ceil(rate / 4)) === 0) this.turnOver();
      if (chance.between(0, Math.ceil(rate / 4)) === 0) this.joinAgain(topic);
      await sleep(chance.between(0, Math.round(4000 / rate)));
    }
  }

  /** A resident joins a topic that it is in once more, and an earlier such join may end. */
  joinAgain(topic) {
    const { chance } = this;
    if (this.#secondSeats.size > chance.between(1, 6)) {
      const seat = chance.pick([...this.#secondSeats]);
      this.#vacate(seat);
      seat.joined.leave();
    }
    const resident = chance.pick(this.residents);
    const first = resident.seats.find((seat) => seat.topic === topic);
    if (resident.isOut || !first?.isReady || first.isClosed || first.isWithdrawn) return;
    const name = `${resident.name}+${++this.counts.secondJoins}`;
    const options = { last: chance.pick([1, 5, REACH]) };
    this.#secondSeats.add(this.#join(resident, topic, options, { name, first }));
  }

  dismissVisitors() {
    for (const visitor of this.#visitors) this.#dismiss(visitor);
  }

  /** A visitor comes, to the `wanted` topic if there is one, and an earlier one may go. */
  turnOver(wanted) {
    const { chance } = this;
    if (this.#visitors.size > chance.between(1, 6)) this.#dismiss(chance.pick([...this.#visitors]));
    const user = `visitor${this.counts.visitors++}`;
    const visitor = this.#connect(user, user, this.counts.visitors);
    const seats = this.residents.flatMap((resident) => resident.seats);
    const { topic, reader } = chance.pick(seats.filter((seat) => !wanted || seat.topic === wanted));
    const since = reader.previous;
    this.#join(visitor, topic, chance.pick([{}, { last: REACH }, { since }]), { isVisitor: true });
    this.#visitors.add(visitor);
  }

  /** Half of them say that they leave. */
  #dismiss(visitor) {
    const [seat] = visitor.seats;
    this.#visitors.delete(visitor);
    this.#vacate(seat);
    if (this.chance.between(0, 1)) seat.joined.leave();
    visitor.client.close();
  }

  /** A login that is revoked, or that the application makes and is refused, takes all with it. */
  #isLoggedOut({ isRevoked, isReplacing }, { code }) {
    const isOver = isRevoked || isReplacing;
    return isOver && ['FLEETWS_ERR_RPC_LOGGED_OUT', -32605, -32607].includes(code);
  }

  #vacate(seat) {
    this.#secondSeats.delete(seat);
    if (this.seats.delete(seat) && !seat.first) this.presence.onLeave(seat);
  }

  #connect(user, name, index) {
    const { port } = this.networks[index % this.networks.length];
    const client = new RpcClient(`ws://${HOST}:${port}/?user=${user}`, CLIENT_OPTIONS);
    client.on('open', () => this.counts.connections++);
    client.on('handlerError', (error) => this.ledger.violate('error', error.stack));
    return { user, name, client, seats: [] };
  }

  /** A second join has its own `name`, and the seat of the `first`, with which it shares its rights. */
  #join(member, topic, options, { isVisitor = false, name = member.name, first } = {}) {
    const { ledger } = this;
    const { user, client, seats, account } = member;
    const reader = new Reader(name, topic, options, account, ledger.now());
    const joined = client.join(topic.kind, topic.id, options);
    const seat = { user, topic, joined, reader, isVisitor, first, isReady: false };
    joined.on('message', (text, position) => ledger.onMessage(reader, text, position));
    joined.on('gap', () => ledger.onGap(reader, joined.position));
    joined.on('members', (members) => this.presence.onMembers(seat, members));
    joined.on('close', (error) => {
      // A first join fails if Redis stays away. A resume must keep trying.
      const isExcused = !seat.isReady && /unavailable/.test(error.data);
      const isByLogin =
        ((first ?? seat).isWithdrawn && error.code === -32607) || this.#isLoggedOut(member, error);
      if (isByLogin) this.counts.closedByLogin++;
      else if (!isExcused) ledger.violate('error', `${reader.name} was closed: ${error.stack}`);
      seat.isClosed = true;
      this.#vacate(seat);
      if (isExcused && !isVisitor && !first && !seat.isWithdrawn) this.reseat(member, seat);
    });
    joined.ready.then(
      () => {
        seat.isReady = true;
        ledger.onReady(reader, joined.position);
      },
      () => {},
    );
    if (!first) seats.push(seat);
    this.seats.add(seat);
    return seat;
  }
}
