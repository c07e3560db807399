import { TOPICS } from './settings.mjs';

/** How far back it erases and reads. A join with `last` reaches as far. */
export const REACH = 20;

/** Erases through the servers and the worker, and at once looks for what it has erased. */
export class Moderator {
  unanswered = 0;
  #isWhole;

  constructor(processes, ledger, crowd, chance) {
    Object.assign(this, { processes, ledger, crowd, chance });
    // A whole topic goes seldom, since that excuses every message that a reader still lacks.
    this.#isWhole = chance.deal(Array.from({ length: 20 }, (_, index) => index === 0));
  }

  /** It is often the newest message, which is still on its way to some. */
  async erase() {
    const { chance, ledger, processes } = this;
    const topic = chance.pick(TOPICS);
    const positions = ledger.positionsIn(topic).slice(-chance.pick([1, REACH]));
    const running = processes.filter(({ greeting }) => greeting);
    if (positions.length === 0 || running.length === 0) return;
    const position = this.#isWhole.next().value ? undefined : chance.pick(positions);
    const erasure = ledger.erasures.onAttempt(topic, position);
    this.unanswered++;
    const { failure, isDown } = await chance.pick(running).ask('erase', { ...topic, position });
    if (!failure && !isDown) {
      ledger.erasures.onResolved(erasure);
      if (chance.between(0, 1)) this.crowd.joinAgain(topic);
      else this.crowd.turnOver(topic);
      await this.#readHistory(topic);
    }
    this.unanswered--;
  }

  async #readHistory(topic) {
    const { chance, ledger, processes } = this;
    const reading = { name: `history() of ${topic.id}`, topic, begunAt: ledger.now() };
    const { result } = await chance.pick(processes).ask('history', { ...topic, last: REACH });
    if (result) ledger.erasures.counts.historiesRead++;
    for (const { data, position } of result ?? []) ledger.erasures.onRead(reading, data, position);
  }
}
