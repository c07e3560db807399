import { PRESENCE_EXPIRY, PRESENCE_GRACE } from './settings.mjs';

/** Judges the lists of members against who has really joined. */
export class PresenceJudge {
  /** When each visitor left. */
  #leftAt = new Map();
  /** The residents' seats, and the time until which no fault can have used up their grace. */
  #staying = [];
  #safeUntil = 0;
  /** The users whose logins may have ended in this round, and in the one before. */
  #excused = [new Set(), new Set()];

  constructor(ledger) {
    this.ledger = ledger;
  }

  /** All of these seats are connected and listed now. */
  startRound(seats) {
    this.#staying = [...seats].filter(({ isVisitor, first }) => !isVisitor && !first);
    this.#safeUntil = performance.now() + PRESENCE_GRACE;
    this.#excused = [new Set(), this.#excused[0]];
  }

  excuse(users) {
    for (const user of users) this.#excused[0].add(user);
  }

  onLeave({ user }) {
    this.#leftAt.set(user, performance.now());
  }

  onMembers({ topic, reader }, members) {
    if (performance.now() > this.#safeUntil || this.ledger.hasLostData) return;
    const staying = this.#staying.filter(({ user }) => !this.#excused.some((set) => set.has(user)));
    const absent = this.#absent(topic, members, staying);
    if (absent) this.ledger.violate('flicker', `${reader.name} saw ${absent.user} leave`);
  }

  /** What is wrong with a list, if anything. Whoever left within `allowance` may still be on it. */
  faultOf(topic, members, seats, allowance = PRESENCE_EXPIRY) {
    const absent = this.#absent(topic, members, seats);
    if (absent) return `${absent.user} is not listed`;
    if (new Set(members.map(({ user }) => user)).size < members.length) return 'a user is doubled';
    for (const { user, info } of members) {
      if (info.name !== user) return `${user} has the info of ${info.name}`;
      if (seats.some((seat) => seat.user === user && seat.topic === topic)) continue;
      const away = performance.now() - (this.#leftAt.get(user) ?? -Infinity);
      if (away >= allowance) return `${user} is listed ${Math.round(away)} ms after leaving`;
    }
    return undefined;
  }

  #absent(topic, members, seats) {
    const listed = new Set(members.map(({ user }) => user));
    return seats.find((seat) => seat.topic === topic && !listed.has(seat.user));
  }
}
