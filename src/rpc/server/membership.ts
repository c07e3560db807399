import type { IncomingMessage } from 'node:http';
import { closedError, fault } from '../errors.js';
import type { Errand, Route } from '../peer/caller.js';
import type { Endpoint, HandlerTable } from '../peer/handlers.js';
import type { Session, SessionSettings } from '../peer/session.js';
import type { Connection } from './connection.js';
import { emitSafely } from './emit.js';
import type { ServerLink } from './entrance.js';
import { RpcPeer } from './peer.js';
import type { DeclaredEvent, Space } from './space.js';

/** One connection's place in one namespace: its login, its subscriptions, and the rooms for them. */
export class Membership implements Endpoint, Route {
  readonly peer: RpcPeer;
  readonly session: Session;
  readonly link: ServerLink;
  readonly methods: HandlerTable;
  readonly streams: HandlerTable;
  readonly settings: SessionSettings;
  readonly ids: { last: number };
  authenticated = false;
  /** Whether `connection` has been emitted, without which there is no `disconnect`. */
  announced = false;
  /** Rises with each login and logout, so that a slow login cannot undo what came after it. */
  turn = 0;
  #subscriptions: Set<DeclaredEvent> | undefined;
  /** What the latest reply of `replyWhenSubscribed` waits for, as long as it does. */
  #subscribing: Promise<unknown> | undefined;
  #ended: Error | undefined;
  #closed = false;

  constructor(
    readonly space: Space,
    readonly connection: Connection,
  ) {
    const { session, link, identity } = connection;
    this.session = session;
    this.link = link;
    this.methods = space.methods;
    this.streams = space.streams;
    this.settings = session.settings;
    this.ids = session.ids;
    this.peer = new RpcPeer(this, identity);
    link.join(space.everyone);
  }

  get isOpen(): boolean {
    return this.#ended === undefined && this.session.error === undefined;
  }

  get dismissed(): boolean {
    return this.#closed || !this.space.board.isOpen(this.space);
  }

  /** Emits `connection`, unless that has been done or it has closed in the meantime. */
  announce(request?: IncomingMessage): void {
    if (this.announced || !this.isOpen) return;
    this.announced = true;
    emitSafely(this.space.face, 'connection', this.peer, request);
  }

  dispatch(errand: Errand): void {
    if (this.#ended) throw this.#ended;
    this.session.dispatch(errand);
  }

  batch<Result>(action: () => Result): Result {
    return this.session.batch(action);
  }

  /** Returns the names of the subscriptions that a logout has ended. */
  setAuthenticated(authenticated: boolean): string[] {
    this.turn++;
    if (authenticated === this.authenticated) return [];
    this.authenticated = authenticated;
    if (this.#ended) return [];
    if (authenticated) {
      this.link.join(this.space.loggedIn);
      return [];
    }
    const lost = [...(this.#subscriptions ?? [])].filter((event) => event.protected);
    for (const event of lost) this.unsubscribe(event);
    this.link.leave(this.space.loggedIn);
    this.session.endProtectedStreams(this.space.channel);
    this.space.observer?.onLogout(this);
    return lost.map(({ name }) => name);
  }

  /** Subscribes to all of the events, or throws and subscribes to none. */
  subscribe(events: DeclaredEvent[]): void {
    if (this.#ended) return;
    if (!this.authenticated && events.some((event) => event.protected)) {
      throw fault('eventForbidden');
    }
    this.#subscriptions ??= new Set();
    const subscriptions = this.#subscriptions;
    const added = new Set(events.filter((event) => !subscriptions.has(event)));
    if (subscriptions.size + added.size > this.settings.maxSubscriptions) {
      throw fault('limit', 'maxSubscriptions');
    }
    for (const event of added) {
      subscriptions.add(event);
      this.link.join(event.room);
    }
  }

  /** Says whether there was a subscription. */
  unsubscribe(event: DeclaredEvent): boolean {
    if (!this.#subscriptions?.delete(event)) return false;
    this.link.leave(event.room);
    return true;
  }

  /**
   * Gives `reply` once other processes reach this peer with broadcasts and with `events`, and at
   * once if they do already. These replies keep their order, from which a client knows its state.
   */
  replyWhenSubscribed<Reply>(reply: Reply, events: DeclaredEvent[] = []): Reply | Promise<Reply> {
    const rooms = [this.space.everyone, ...events.map(({ room }) => room)];
    if (this.authenticated) rooms.push(this.space.loggedIn);
    const waits: Promise<unknown>[] = rooms.flatMap(
      (room) => this.link.whenSubscribed?.(room) ?? [],
    );
    if (this.#subscribing) waits.push(this.#subscribing);
    if (waits.length === 0) return reply;
    const subscribing: Promise<Reply> = Promise.all(waits).then(() => {
      if (this.#subscribing === subscribing) this.#subscribing = undefined;
      return reply;
    });
    this.#subscribing = subscribing;
    return subscribing;
  }

  /** Closes the connection, unless this is only one of its channels. */
  close(code: number, reason: string): void {
    const { channel } = this.space;
    if (channel === undefined) return void this.session.close(code, reason);
    this.#closed = true;
    if (this.#ended) return;
    const error = closedError('channel', reason);
    this.end(error);
    this.session.endChannel(channel, error);
  }

  end(error: Error): void {
    if (this.#ended) return;
    this.#ended = error;
    for (const event of this.#subscriptions ?? []) this.unsubscribe(event);
    this.link.leave(this.space.everyone);
    this.link.leave(this.space.loggedIn);
    this.space.remove(this);
  }
}
