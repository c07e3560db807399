import { createHash } from 'node:crypto';

/** Seeded choices. Each purpose has its own sequence, so that timing in one does not shift another. */
export class Chance {
  #name;
  #count = 0;

  constructor(seed, purpose) {
    this.#name = `${seed} ${purpose}`;
  }

  /** From `least` to `most`, both included. */
  between(least, most) {
    const digest = createHash('sha256')
      .update(`${this.#name} ${this.#count++}`)
      .digest();
    return least + (digest.readUInt32BE() % (most - least + 1));
  }

  pick(items) {
    return items[this.between(0, items.length - 1)];
  }

  /** Gives every item once, in a random order, before it gives any again. */
  *deal(items) {
    while (items.length > 0) {
      const rest = [...items];
      while (rest.length > 0) yield rest.splice(this.between(0, rest.length - 1), 1)[0];
    }
  }
}
