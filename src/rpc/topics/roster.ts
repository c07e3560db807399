import { parsePresence } from '../../store/format.js';

/** Who is present in one topic, and which servers hold each. Users and their info are JSON. */
export class Roster {
  readonly #holders = new Map<string, Map<string, string>>();

  constructor(private readonly onChange?: (user: string) => void) {}

  get size(): number {
    return this.#holders.size;
  }

  /** If servers differ about a user, all take the info of the same one. */
  infoOf(user: string): string | undefined {
    const holders = this.#holders.get(user);
    return holders?.get([...holders.keys()].sort()[0]);
  }

  members(): [user: string, info: string][] {
    return Array.from(this.#holders.keys(), (user) => [user, this.infoOf(user) as string]);
  }

  /** An empty info removes the user from that holder. */
  set(holder: string, user: string, info: string): void {
    const holders = this.#holders.get(user) ?? new Map<string, string>();
    if (info) holders.set(holder, info);
    else holders.delete(holder);
    if (holders.size > 0) this.#holders.set(user, holders);
    else this.#holders.delete(user);
    this.onChange?.(user);
  }

  /** Applies lines from the store, except those of one holder. */
  apply(lines: string[], except?: string): void {
    for (const [holder, user, info] of lines.map(parsePresence)) {
      if (holder !== except) this.set(holder, user, info);
    }
  }

  /** Removes what the matching holders hold, and returns it. */
  removeHolders(matches: (holder: string) => boolean): [user: string, info: string][] {
    const removed: [string, string][] = [];
    for (const [user, holders] of this.#holders) {
      for (const [holder, info] of holders) {
        if (!matches(holder)) continue;
        this.set(holder, user, '');
        removed.push([user, info]);
      }
    }
    return removed;
  }
}
