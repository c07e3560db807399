import type { EventEmitter } from 'node:events';
import { HandlerTable } from '../peer/handlers.js';
import type { Channel } from '../wire/dialect.js';
import { addBuiltIns } from './built-ins.js';
import { emitSafely } from './emit.js';
import type { Membership } from './membership.js';
import type { Switchboard } from './switchboard.js';

export const ROOT = '/';

/** Servers that share an adapter must agree on room names. A new scheme needs a new number. */
const ROOM_PREFIX = 'fleetws.rpc.1:';

export interface DeclaredEvent {
  readonly name: string;
  readonly protected: boolean;
  /** Its subscribers. */
  readonly room: string;
}

/** A worker pool, which hears of these before the application does. */
export interface SpaceObserver {
  onLogout(member: Membership): void;
  onLeave(member: Membership): void;
  onClose(): void;
}

/** The state of a namespace or channel. `RpcNamespace` is its public face. */
export class Space {
  readonly methods = new HandlerTable();
  readonly streams = new HandlerTable();
  readonly events = new Map<string, DeclaredEvent>();
  readonly members = new Set<Membership>();
  readonly channel: Channel;
  /** The rooms of all members, and of those who have logged in. */
  readonly everyone: string;
  readonly loggedIn: string;
  observer: SpaceObserver | undefined;
  /** The rooms that are kept subscribed, each with the functions that end that. */
  readonly #kept = new Map<string, (() => void)[]>();

  constructor(
    readonly board: Switchboard,
    readonly name: string,
    readonly face: EventEmitter,
  ) {
    const { dialect } = board.settings;
    this.channel = dialect.channels && name !== ROOT ? name : undefined;
    this.everyone = this.#room('everyone');
    this.loggedIn = this.#room('logged in');
    addBuiltIns(this, dialect.subscriptions);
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
    member.connection.members.delete(this.channel);
    this.observer?.onLeave(member);
    if (member.announced) emitSafely(this.face, 'disconnect', member.peer);
  }

  /**
   * A peer enters the rooms for broadcasts by connecting, or by `setAuthenticated`. Neither has a
   * reply that could wait for the subscription, so that is made in advance.
   */
  #keepSubscribed(room: string): void {
    if (this.#kept.has(room) || !this.board.isOpen(this)) return;
    const releases = this.board.entrances.flatMap(
      (entrance) => entrance.keepSubscribed?.(room) ?? [],
    );
    this.#kept.set(room, releases);
  }

  #room(...audience: string[]): string {
    const { path, settings } = this.board;
    return ROOM_PREFIX + JSON.stringify([settings.dialect.name, path, this.name, ...audience]);
  }
}
