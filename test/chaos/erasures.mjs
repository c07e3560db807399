import { offsetOf, TOPICS } from './settings.mjs';

/** Judges what erasures may take away, and what they must. */
export class ErasureJudge {
  counts = {
    attempted: 0,
    resolved: 0,
    wholeTopics: 0,
    skippedOver: 0,
    historiesRead: 0,
    inDoubt: 0,
    undoneByLoss: 0,
  };
  /** This round's. One without a position is of a whole topic. */
  #recent = [];
  /** By topic and position: the erasures that have certainly covered the message there. */
  #covering = new Map();
  /** By topic: the offsets that erasures of earlier rounds may have emptied. */
  #emptied = new Map();
  #isRollingBack = false;

  constructor(ledger) {
    this.ledger = ledger;
  }

  /**
   * Redis goes back to a replica or a snapshot, either of which has all of the earlier rounds.
   * Nobody can tell which of this round's erasures it keeps, so none of them promises anything.
   */
  async duringRollback(fault) {
    this.#isRollingBack = true;
    for (const erasure of this.#recent) erasure.isInDoubt = true;
    await fault();
    this.#isRollingBack = false;
  }

  onAttempt(topic, position) {
    const positions = position ? [position] : this.ledger.positionsIn(topic);
    const erasure = { topic, position, positions, isInDoubt: this.#isRollingBack };
    // One that is not answered may still take effect, until the round is over.
    erasure.resolvedAt = Infinity;
    this.#recent.push(erasure);
    this.counts.attempted++;
    return erasure;
  }

  onResolved(erasure) {
    erasure.resolvedAt = this.ledger.now();
    this.counts.resolved++;
    if (!erasure.position) this.counts.wholeTopics++;
    for (const position of erasure.positions) {
      const key = `${erasure.topic.id} ${position}`;
      const earlier = this.#covering.get(key) ?? [];
      this.#covering.set(key, [...earlier, erasure]);
    }
  }

  /** A join or a call of `history` that began at `begunAt` has been given a message. */
  onRead({ name, topic, begunAt }, text, position) {
    const covering = this.#covering.get(`${topic.id} ${position}`) ?? [];
    const earlier = covering.filter(({ resolvedAt }) => resolvedAt < begunAt);
    if (earlier.length === 0) return;
    if (earlier.every(({ isInDoubt }) => isInDoubt)) this.counts.undoneByLoss++;
    else this.ledger.violate('erased', `${name} got ${text} at ${position}`);
  }

  /** Whether an erasure of this round may have hit a message of this round. */
  mayHaveHit({ topic, positions, sentAt }) {
    return this.#of(topic).some(({ position, resolvedAt }) =>
      // A flush takes away the fence that stops an earlier attempt of an erasure that has resolved.
      position ? positions.has(position) : sentAt < resolvedAt || this.ledger.hasLostData,
    );
  }

  /** Whether a reader may pass an offset without a message or a gap. */
  maySkip(topic, offset) {
    // After a loss, several messages may have had this offset.
    const message = !this.ledger.hasLostData && this.ledger.recentAt(topic, offset);
    if (message) return this.mayHaveHit(message);
    const isHit = ({ position }) => !position || offsetOf(position) === offset;
    return this.#of(topic).some(isHit) || this.#emptied.get(topic)?.has(offset) === true;
  }

  endRound() {
    for (const topic of TOPICS) {
      // No offset is higher than the number of all messages.
      const length = this.ledger.counts.sent;
      const offsets = Array.from({ length }, (_, index) => index + 1);
      this.#emptied.set(topic, new Set(offsets.filter((offset) => this.maySkip(topic, offset))));
    }
    this.counts.inDoubt += this.#recent.filter(({ isInDoubt }) => isInDoubt).length;
    this.#recent = [];
  }

  #of(topic) {
    return this.#recent.filter((erasure) => erasure.topic === topic);
  }
}
