import type { EncodedMessage } from '../wire/link.js';
import { TOPIC_EVENT, type TopicMember } from '../wire/topics.js';
import type { TopicEvents } from './events.js';
import { type Subscriber, sendToAll } from './subscriber.js';
import { coalesce } from './timing.js';

/** The least time between two batches. It grows with the list, by a millisecond for ten members. */
const MIN_PAUSE = 100;

/** Users and their info are JSON everywhere but in what the application gets. */
export function toMember([user, info]: readonly [string, string]): TopicMember {
  return { user: JSON.parse(user), info: JSON.parse(info) };
}

/** Tells one topic's subscribers who is present: everybody at first, and then batches of changes. */
export class MemberList {
  /** As the watchers know it. */
  readonly #shown = new Map<string, string>();
  readonly #changed = new Set<string>();
  readonly #watchers = new Set<Subscriber>();
  readonly #newcomers = new Set<Subscriber>();
  readonly #flush = coalesce(
    () => this.#send(),
    () => Math.max(MIN_PAUSE, this.#shown.size / 10),
  );

  constructor(
    private readonly events: TopicEvents,
    private readonly infoOf: (user: string) => string | undefined,
  ) {}

  onChange(user: string): void {
    this.#changed.add(user);
    this.#flush();
  }

  /** Resolves when the subscriber has been sent the whole list. */
  watch(subscriber: Subscriber): Promise<unknown> {
    this.#newcomers.add(subscriber);
    return this.#flush();
  }

  unwatch(subscriber: Subscriber): void {
    this.#newcomers.delete(subscriber);
    this.#watchers.delete(subscriber);
  }

  #send(): void {
    const changes = this.#takeChanges();
    if (changes) sendToAll(this.#watchers, changes);
    if (this.#newcomers.size === 0) return;
    const present = Array.from(this.#shown, toMember);
    sendToAll(
      this.#newcomers,
      this.events.encode(TOPIC_EVENT.members, { complete: true, present }),
    );
    for (const subscriber of this.#newcomers) this.#watchers.add(subscriber);
    this.#newcomers.clear();
  }

  #takeChanges(): EncodedMessage | undefined {
    const present: TopicMember[] = [];
    const gone: string[] = [];
    for (const user of this.#changed) {
      const info = this.infoOf(user);
      if (info === this.#shown.get(user)) continue;
      if (info === undefined) {
        this.#shown.delete(user);
        gone.push(JSON.parse(user));
      } else {
        this.#shown.set(user, info);
        present.push(toMember([user, info]));
      }
    }
    this.#changed.clear();
    if (present.length + gone.length === 0) return undefined;
    return this.events.encode(TOPIC_EVENT.members, { present, gone });
  }
}
