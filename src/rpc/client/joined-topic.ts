import type { CodedError } from '../../util/coded-error.js';
import type { Unchecked } from '../api.js';
import type { TopicMember } from '../wire/topics.js';
import type { TopicView } from './topic-view.js';

interface TopicEvents<Message, Info> {
  /** There is no position for a message that the history does not keep. */
  message: [data: Message, position: string | undefined];
  /** Messages were missed, and cannot be had from the history. Those that follow are new. */
  gap: [];
  members: [members: TopicMember<Info>[]];
  /** The server has refused or removed this client. Without a listener, it is the client's `error`. */
  close: [error: CodedError];
}

type Listener<Args extends unknown[]> = (...args: Args) => unknown;

/** One join of a topic. It lasts across connections, and is independent of the client's other joins. */
export class JoinedTopic<Message = Unchecked, Info = Unchecked> {
  readonly kind: string;
  readonly id: string;
  /** Resolves when the messages that were asked for, and the members, have been emitted. */
  readonly ready: Promise<void>;
  readonly #view: TopicView;

  /** @internal */
  constructor(view: TopicView) {
    this.kind = view.address.kind;
    this.id = view.address.id;
    this.ready = view.ready;
    this.#view = view;
  }

  /** How far it has got. `join` takes it as `since`. */
  get position(): string | undefined {
    return this.#view.position;
  }

  /** The users who are present, each once. */
  get members(): TopicMember<Info>[] {
    return this.#view.members as TopicMember<Info>[];
  }

  /** No event follows. */
  leave(): void {
    this.#view.leave();
  }

  on<Name extends keyof TopicEvents<Message, Info>>(
    name: Name,
    listener: Listener<TopicEvents<Message, Info>[Name]>,
  ): this {
    this.#view.listeners.add(name, listener);
    return this;
  }

  once<Name extends keyof TopicEvents<Message, Info>>(
    name: Name,
    listener: Listener<TopicEvents<Message, Info>[Name]>,
  ): this {
    this.#view.listeners.add(name, listener, true);
    return this;
  }

  off<Name extends keyof TopicEvents<Message, Info>>(
    name: Name,
    listener: Listener<TopicEvents<Message, Info>[Name]>,
  ): this {
    this.#view.listeners.remove(name, listener);
    return this;
  }

  /** `off`, by the name that `once` of `node:events` looks for. */
  removeListener<Name extends keyof TopicEvents<Message, Info>>(
    name: Name,
    listener: Listener<TopicEvents<Message, Info>[Name]>,
  ): this {
    return this.off(name, listener);
  }
}
