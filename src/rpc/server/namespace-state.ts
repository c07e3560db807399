import type { EventEmitter } from 'node:events';
import { HandlerTable } from '../peer/handlers.js';
import type { SessionSettings } from '../peer/owner.js';
import type { KindSettings } from '../topics/options.js';
import type { ChannelName } from '../wire/messages.js';
import { addBuiltIns } from './built-ins.js';
import { emitSafely } from './emit.js';
import type { LinkSource } from './link-source.js';
import type {
  DeclaredEvent,
  MemberNamespace,
  Membership,
  NamespaceObserver,
} from './membership.js';
import { ROOT } from './naming.js';

/** What a namespace needs of the server that it belongs to. */
interface NamespaceOwner {
  readonly settings: SessionSettings;
  readonly users: MemberNamespace['users'];
  readonly linkSources: readonly LinkSource[];
  isOpen(namespace: NamespaceState): boolean;
  roomOf(...audience: unknown[]): string;
}

/** The state of a namespace or channel. The application sees it as an `RpcNamespace`. */
export class NamespaceState implements MemberNamespace {
  readonly methods = new HandlerTable();
  readonly streams = new HandlerTable();
  readonly events = new Map<string, DeclaredEvent>();
  readonly topicKinds = new Map<string, KindSettings>();
  readonly members = new Set<Membership>();
  readonly channel: ChannelName;
  readonly everyone: string;
  readonly loggedIn: string;
  observer: NamespaceObserver | undefined;
  /** The rooms that are kept subscribed, each with the functions that end that. */
  readonly #kept = new Map<string, (() => void)[]>();

  constructor(
    private readonly owner: NamespaceOwner,
    readonly name: string,
    readonly emitter: EventEmitter,
  ) {
    const { dialect } = owner.settings;
    this.channel = dialect.channels && name !== ROOT ? name : undefined;
    this.everyone = this.#room('everyone');
    this.loggedIn = this.#room('logged in');
    addBuiltIns(this.methods, dialect.subscriptions);
  }

  get isOpen(): boolean {
    return this.owner.isOpen(this);
  }

  get users(): MemberNamespace['users'] {
    return this.owner.users;
  }

  get actsOnIdentity(): boolean {
    return this.users !== undefined || this.topicKinds.size > 0;
  }

  declare(name: string, isProtected: boolean): void {
    // Should two processes disagree about an event, nothing protected reaches the public room.
    const room = this.#room(isProtected ? 'protected' : 'public', name);
    this.events.set(name, { name, protected: isProtected, room });
    this.#keepSubscribed(isProtected ? this.loggedIn : this.everyone);
  }

  onClose(): void {
    for (const release of [...this.#kept.values()].flat()) release();
    this.observer?.onClose();
  }

  remove(member: Membership): void {
    this.members.delete(member);
    this.observer?.onLeave(member);
    if (member.announced) emitSafely(this.emitter, 'disconnect', member.peer);
  }

  /**
   * A peer enters the rooms for broadcasts by connecting, or by `setAuthenticated`. Neither has a
   * reply that could wait for the subscription, so that is made in advance.
   */
  #keepSubscribed(room: string): void {
    if (this.#kept.has(room) || !this.isOpen) return;
    const releases = this.owner.linkSources.flatMap(
      (source) => source.keepSubscribed?.(room) ?? [],
    );
    this.#kept.set(room, releases);
  }

  #room(...audience: string[]): string {
    return this.owner.roomOf(this.name, ...audience);
  }
}
