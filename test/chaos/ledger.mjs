// Judges messages and gaps by what clients see through the public API. It never looks into Redis.
import { ErasureJudge } from './erasures.mjs';
import { HISTORY_SIZE, offsetOf, REDIS_TIMEOUT, TOPICS } from './settings.mjs';

/** What one join has had from its topic. */
export class Reader {
  /** The position that its next message must follow. It is unset after a gap. */
  previous;
  /** All that it has had, and the texts since its last gap. */
  positions = new Set();
  texts = new Set();
  sinceGap = new Set();
  /** Where it stood after its last message or gap. */
  position;
  /** It is owed each message that is sent after this moment: that of `ready`, or of its last gap. */
  owedFrom = Infinity;

  /** A visitor has no account, and may read anything. */
  constructor(name, topic, { since, last }, account, begunAt) {
    Object.assign(this, { name: `${name} in ${topic.id}`, topic, account, begunAt, last });
    this.previous = this.position = since;
  }
}

export class Ledger {
  counts = {
    sent: 0,
    acknowledged: 0,
    refused: 0,
    delivered: 0,
    doubledByLoss: 0,
    gapsAfterLoss: 0,
    gapsAfterTrim: 0,
  };
  /** By the name of the check. */
  violations = new Map();
  erasures = new ErasureJudge(this);
  /** Counts up with each event, which orders them more exactly than time. */
  #clock = 0;
  #messages = new Map();
  /** By topic and position: the message there, and the position before it. */
  #textAt = new Map();
  #before = new Map();
  /** By topic: its positions, in the order in which they became known. */
  #positions = new Map(TOPICS.map((topic) => [topic, []]));
  /** By topic and offset: the message that has taken it in this round. */
  #recentAt = new Map();
  /** The messages and gaps of this round. */
  #recent = [];
  #gaps = [];
  #roundStart = 0;
  /** The moment at which Redis lost data in this round. It is Infinity while that is going on. */
  #lostAt = 0;
  #gapsPerReader = 0;

  violate(check, detail) {
    if (!this.violations.has(check)) this.violations.set(check, []);
    this.violations.get(check).push(detail);
  }

  now() {
    return ++this.#clock;
  }

  positionsIn(topic) {
    return [...this.#positions.get(topic)];
  }

  recentAt(topic, offset) {
    return this.#recentAt.get(`${topic.id} ${offset}`);
  }

  async duringLoss(gapsPerReader, fault) {
    this.#gapsPerReader = gapsPerReader;
    this.#lostAt = Infinity;
    await fault();
    this.#lostAt = ++this.#clock;
  }

  onSend(sender, topic) {
    const text = `${sender}#${++this.counts.sent}`;
    const message = { text, sender, topic, sentAt: ++this.#clock, positions: new Set() };
    message.time = Date.now();
    this.#messages.set(text, message);
    this.#recent.push(message);
    return message;
  }

  onAcknowledged(message, position) {
    this.counts.acknowledged++;
    message.acknowledged = position;
    this.#place(message, position);
  }

  onFailed(message, error, isExcused) {
    message.wasRefused ||= isExcused;
    this.counts.refused++;
    message.error = error;
  }

  /** A server has given up on a message. That may fail the call only if it has waited for Redis. */
  onRefusal(text, waited) {
    if (waited >= 2 * REDIS_TIMEOUT) this.#messages.get(text).wasRefused = true;
  }

  onReady(reader, position) {
    reader.owedFrom = ++this.#clock;
    reader.position = position;
  }

  onMessage(reader, text, position) {
    const { name, topic, previous } = reader;
    const message = this.#messages.get(text);
    this.counts.delivered++;
    if (message?.topic !== topic) return this.violate('position', `${name} got ${text}`);
    const late = message.time - (reader.account?.rightEndsAt(topic) ?? Infinity);
    if (late > 0)
      this.violate('leak', `${name} got ${text}, sent ${late} ms after its right ended`);
    this.#place(message, position);
    // Without `last`, a join may be live at once, on a server to which the message is still on its way.
    const mayBeLive = !reader.last && message.sentAt > this.#roundStart;
    if (!mayBeLive) this.erasures.onRead(reader, text, position);
    if (reader.positions.has(position) || reader.sinceGap.has(text)) {
      this.violate('doubled', `${name} got ${text} again, at ${position}`);
    } else if (previous && !this.#mayFollow(topic, previous, position)) {
      this.violate('hole', `${name} went from ${previous} to ${position} without a gap`);
    }
    reader.positions.add(position);
    reader.texts.add(text);
    reader.sinceGap.add(text);
    reader.previous = reader.position = position;
  }

  onGap(reader, position) {
    const at = ++this.#clock;
    this.#gaps.push({ reader, at, from: reader.position, isAfterLoss: this.#lostAt > 0 });
    if (reader.owedFrom < at) reader.owedFrom = at;
    reader.previous = undefined;
    reader.position = position;
    reader.sinceGap.clear();
  }

  /** The acknowledged messages that it has not had. A gap excuses only what was sent before it. */
  owedTo({ topic, owedFrom, texts }) {
    return this.#recent.filter(
      (message) =>
        message.topic === topic &&
        message.acknowledged &&
        message.sentAt > owedFrom &&
        !texts.has(message.text) &&
        !this.erasures.mayHaveHit(message),
    );
  }

  get hasLostData() {
    return this.#lostAt > 0;
  }

  /** All calls have settled, and all readers are up to date. */
  endRound() {
    this.#judgeCalls();
    this.#judgeGaps();
    this.erasures.endRound();
    this.#recentAt.clear();
    this.#roundStart = this.now();
    [this.#recent, this.#gaps, this.#lostAt] = [[], [], 0];
  }

  /** Only erased messages may lie between the two. */
  #mayFollow(topic, previous, position) {
    const [from, to] = [offsetOf(previous), offsetOf(position)];
    if (to === from + 1) {
      // A failover renames the head, so what follows has two predecessors: that name, and a message.
      const key = `${topic.id} ${position} ${this.#textAt.has(`${topic.id} ${previous}`)}`;
      if (!this.#before.has(key)) this.#before.set(key, previous);
      return this.#before.get(key) === previous;
    }
    for (let offset = from + 1; offset < to; offset++) {
      if (!this.erasures.maySkip(topic, offset)) return false;
      this.erasures.counts.skippedOver++;
    }
    return to > from;
  }

  #place(message, position) {
    const { topic } = message;
    const key = `${topic.id} ${position}`;
    if (!this.#textAt.has(key)) {
      this.#positions.get(topic).push(position);
      if (message.sentAt > this.#roundStart)
        this.#recentAt.set(`${topic.id} ${offsetOf(position)}`, message);
    }
    const text = this.#textAt.get(key) ?? message.text;
    if (text !== message.text) this.violate('position', `${key} is ${text} and ${message.text}`);
    this.#textAt.set(key, text);
    message.positions.add(position);
  }

  #judgeCalls() {
    const latest = new Map();
    for (const message of this.#recent) {
      const { text, sender, topic, positions, acknowledged, error, wasRefused } = message;
      if (!acknowledged && !wasRefused) this.violate('lost', `${text}: ${error ?? 'no answer'}`);
      if (message.sentAt < this.#lostAt) {
        if (positions.size > 1) this.counts.doubledByLoss++;
        continue;
      }
      if (positions.size > 1) this.violate('doubled', `${text} is at ${[...positions]}`);
      // If the refusal never reached the client, the call is retried behind those that followed it.
      if (!acknowledged || wasRefused) continue;
      const earlier = latest.get(`${sender} ${topic.id}`);
      if (earlier && offsetOf(earlier.acknowledged) >= offsetOf(acknowledged)) {
        this.violate('order', `${text} has overtaken ${earlier.text}`);
      }
      latest.set(`${sender} ${topic.id}`, message);
    }
  }

  /** A gap that a loss does not account for needs a history that the reader has outrun. */
  #judgeGaps() {
    const excused = new Map();
    for (const { reader, at, from, isAfterLoss } of this.#gaps) {
      const count = excused.get(reader) ?? 0;
      if (isAfterLoss && count < this.#gapsPerReader) {
        excused.set(reader, count + 1);
        this.counts.gapsAfterLoss++;
      } else if (this.#mayHaveOutrun(reader.topic, from, at)) this.counts.gapsAfterTrim++;
      else this.violate('needless gap', `${reader.name} at ${from}`);
    }
  }

  #mayHaveOutrun(topic, from, at) {
    const mayFollow = ({ positions }) =>
      this.hasLostData ||
      positions.size === 0 ||
      [...positions].some((position) => offsetOf(position) > offsetOf(from ?? '0'));
    const sent = this.#recent.filter((message) => message.topic === topic && message.sentAt < at);
    return sent.filter(mayFollow).length > HISTORY_SIZE[topic.kind];
  }
}
