import { checkOption } from '../../util/coded-error.js';
import { unsupported } from '../errors.js';
import { Caller } from '../peer/caller.js';
import type { Session } from '../peer/session.js';
import { BUILT_IN } from '../wire/messages.js';
import {
  ID_EXPECTED,
  isId,
  keyOfTopic,
  type TopicAddress,
  type TopicEventParams,
} from '../wire/topics.js';
import { inGroups, type Renewal, type Server } from './subscriptions.js';
import { type TopicOwner, TopicState } from './topic-state.js';
import { checkJoinOptions, type JoinOptions, TopicView } from './topic-view.js';

/** About what a request to join takes beyond the topic's kind and id. */
const JOIN_OVERHEAD = 160;

/** The topics that a client has joined. */
export class ClientTopics {
  readonly #topics = new Map<string, TopicState>();

  constructor(private readonly owner: TopicOwner) {}

  join(
    address: TopicAddress,
    options: JoinOptions,
    onListenerError: (error: unknown, event: string) => void,
  ): TopicView {
    const { dialect } = this.owner.settings;
    if (!dialect.topics) throw unsupported(dialect.name, 'topics');
    checkOption('kind', ID_EXPECTED, isId(address.kind));
    checkOption('id', ID_EXPECTED, isId(address.id));
    const checked = checkJoinOptions(options);
    const key = keyOfTopic(address);
    const topic =
      this.#topics.get(key) ?? new TopicState(this.owner, address, () => this.#topics.delete(key));
    const view: TopicView = new TopicView(
      address,
      checked,
      () => topic.leave(view),
      onListenerError,
    );
    this.#topics.set(key, topic);
    topic.add(view);
    return view;
  }

  /** Says whether the event was about one of these topics. */
  onEvent(name: string, params: unknown): boolean {
    const event = params as TopicEventParams;
    const topic = isId(event?.kind) && isId(event.id) && this.#topics.get(keyOfTopic(event));
    if (topic) topic.onEvent(name, event);
    return Boolean(topic);
  }

  /**
   * Asks a new connection for all topics. It waits only until the server has read that, since a long
   * replay, or a store that is down, must not hold up the client's calls.
   */
  async resume(session: Session, renewal: Pick<Renewal, 'messageSize' | 'pace'>): Promise<void> {
    if (this.#topics.size === 0) return;
    await inGroups([...this.#topics.keys()], JOIN_OVERHEAD, renewal, (keys) => {
      if (session.error) throw session.error;
      const topics = keys
        .flatMap((key) => this.#topics.get(key) ?? [])
        .filter((topic) => !topic.isQueued);
      const join = (): void => {
        for (const topic of topics) topic.join(session);
      };
      if (topics.length > 1) session.batch(join);
      else join();
    });
    await renewal.pace?.(0);
    const server: Server = new Caller(session, undefined);
    await server.call(BUILT_IN.cancel, []).catch(() => {});
  }

  onLoginChange(): void {
    for (const topic of [...this.#topics.values()]) topic.onLoginChange();
  }

  onUnreadable(): void {
    for (const topic of this.#topics.values()) topic.onUnreadable();
  }

  onSessionEnd(): void {
    for (const topic of this.#topics.values()) topic.onSessionEnd();
  }

  onStop(error: Error): void {
    for (const topic of this.#topics.values()) topic.onStop(error);
  }
}
