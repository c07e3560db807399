import { createHash } from 'node:crypto';
import type { EventEmitter } from 'node:events';
import type { IncomingMessage } from 'node:http';
import { closedError, fault } from '../errors.js';
import type { Endpoint, HandlerTable } from '../peer/handlers.js';
import type { SessionSettings } from '../peer/owner.js';
import type { OutgoingCall, Route } from '../peer/route.js';
import type { Session } from '../peer/session.js';
import type { EncodedMessage } from '../wire/link.js';
import { BUILT_IN, type ChannelName, LOGIN_NOTICE, type LogoutReason } from '../wire/messages.js';
import type { TopicAddress } from '../wire/topics.js';
import { emitSafely } from './emit.js';
import { endExpiredLogins, unwatchExpiry } from './expiry.js';
import type { ServerLink } from './link-source.js';
import { PeerLogin } from './login.js';

export interface DeclaredEvent {
  readonly name: string;
  readonly protected: boolean;
  /** Its subscribers. */
  readonly room: string;
}

/** A worker pool, which hears of these before the application does. */
export interface NamespaceObserver {
  /** Whether the member is one of its workers. */
  has(member: Membership): boolean;
  onLogout(member: Membership): void;
  onLeave(member: Membership): void;
  onClose(): void;
}

/** The topics that a member has joined. */
export interface MemberTopics {
  /** Asks `authorize` again: for all after a login, and else if the identity has been replaced. */
  review(isLogin: boolean): void;
  /** Leaves all. With `mayReturn`, the user stays present for a moment. */
  onLogout(mayReturn: boolean): void;
  remove(topic: TopicAddress): void;
  has(topic: TopicAddress): boolean;
  refreshPresence(): void;
  whenAuthorized(): Promise<void> | undefined;
  /** With `mayReturn`, the user stays present for a moment. */
  endAll(mayReturn: boolean): void;
  onDrain(): void;
}

/** A namespace or channel, as its members see it. */
export interface MemberNamespace {
  readonly name: string;
  /** Set if the server has `userId`. */
  readonly users:
    | { identify(member: Membership): void; forget(member: Membership): void }
    | undefined;
  /** Whether it has topics or users, to which an identity gives access. */
  readonly actsOnIdentity: boolean;
  readonly methods: HandlerTable;
  readonly streams: HandlerTable;
  readonly events: ReadonlyMap<string, DeclaredEvent>;
  readonly topicKinds: ReadonlyMap<string, unknown>;
  readonly channel: ChannelName;
  /** The rooms of all members, and of those who have logged in. */
  readonly everyone: string;
  readonly loggedIn: string;
  readonly isOpen: boolean;
  /** Where the application listens. */
  readonly emitter: EventEmitter;
  readonly observer: NamespaceObserver | undefined;
  remove(member: Membership): void;
}

/** A connection, as its memberships see it. */
interface MemberConnection {
  readonly session: Session;
  readonly link: ServerLink;
  readonly members: Map<ChannelName, Membership>;
  /** What the server's `authenticate` returned. */
  readonly identity: unknown;
}

/** One connection's place in one namespace: its login, its subscriptions, and the rooms for them. */
export class Membership implements Endpoint, Route {
  /** What the application knows this member as. */
  readonly peer: { identity: unknown };
  readonly session: Session;
  readonly link: ServerLink;
  readonly methods: HandlerTable;
  readonly streams: HandlerTable;
  readonly settings: SessionSettings;
  readonly ids: { last: number };
  readonly login: PeerLogin;
  /** Whether `connection` has been emitted, without which there is no `disconnect`. */
  announced = false;
  /** Its user's id, and the room of all that user's connections. */
  user: string | undefined;
  userRoom: string | undefined;
  topics: MemberTopics | undefined;
  #subscriptions: Set<DeclaredEvent> | undefined;
  /** What the latest reply of `replyWhenSubscribed` waits for, as long as it does. */
  #subscribing: Promise<unknown> | undefined;
  /** Whether the client's last notice was of an expiry or an end, which a login makes untrue. */
  #isWarned = false;
  #ended: Error | undefined;
  #closed = false;

  constructor(
    readonly namespace: MemberNamespace,
    private readonly connection: MemberConnection,
    createPeer: (member: Membership) => Membership['peer'],
  ) {
    const { session, link } = connection;
    this.session = session;
    this.link = link;
    this.methods = namespace.methods;
    this.streams = namespace.streams;
    this.settings = session.settings;
    this.ids = session.ids;
    this.peer = createPeer(this);
    this.login = new PeerLogin(this, connection.identity);
    link.join(namespace.everyone);
  }

  get authenticated(): boolean {
    return this.login.isActive;
  }

  get protectedSubscriptions(): DeclaredEvent[] {
    return [...(this.#subscriptions ?? [])].filter((event) => event.protected);
  }

  get isOpen(): boolean {
    return this.#ended === undefined && this.session.error === undefined;
  }

  get closedLocally(): boolean {
    return this.#closed || !this.namespace.isOpen;
  }

  /** Emits `connection`, unless that has been done or it has closed in the meantime. */
  announce(request?: IncomingMessage): void {
    if (this.announced || !this.isOpen) return;
    this.announced = true;
    this.identify();
    emitSafely(this.namespace.emitter, 'connection', this.peer, request);
    this.identify();
  }

  /** Brings its user and its topics in line with the peer's identity, which may have changed. */
  identify(isLogin = false): void {
    if (this.#ended) return;
    endExpiredLogins();
    this.namespace.users?.identify(this);
    this.topics?.review(isLogin);
  }

  whenAuthorized(): Promise<void> | undefined {
    this.identify();
    return this.topics?.whenAuthorized();
  }

  whoIs(): unknown {
    this.identify();
    return this.user ?? (this.authenticated ? this.login.count : undefined);
  }

  scopeKey(key: string): string {
    this.identify();
    return createHash('sha256')
      .update(JSON.stringify([this.user, key]))
      .digest('base64url');
  }

  dispatch(call: OutgoingCall): void {
    if (this.#ended) throw this.#ended;
    this.session.dispatch(call);
  }

  batch<Result>(action: () => Result): Result {
    return this.session.batch(action);
  }

  onLogin(): void {
    if (this.#ended) return;
    this.link.join(this.namespace.loggedIn);
    this.identify(true);
  }

  /** The client is told how long it has, so that its clock does not matter. */
  onExpiryChange(expiresAt: number): void {
    const after = Math.max(Math.floor(expiresAt - Date.now()), 0);
    const expires = Number.isFinite(after);
    if (expires || this.#isWarned) this.#tell(LOGIN_NOTICE.expires, expires ? { after } : {});
    this.#isWarned = expires;
  }

  onLogout(reason: LogoutReason | undefined): void {
    if (this.#ended) return;
    if (reason) this.#tell(LOGIN_NOTICE.ended, { reason });
    this.#isWarned ||= reason !== undefined;
    // A renewal that is a little late shows no change in presence.
    this.topics?.onLogout(reason === 'expired');
    this.namespace.users?.identify(this);
    for (const event of this.protectedSubscriptions) this.unsubscribe(event);
    this.link.leave(this.namespace.loggedIn);
    this.session.endProtectedStreams(this.namespace.channel);
    this.namespace.observer?.onLogout(this);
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
    const rooms = [this.namespace.everyone, ...events.map(({ room }) => room)];
    if (this.authenticated) rooms.push(this.namespace.loggedIn);
    if (this.userRoom) rooms.push(this.userRoom);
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
    const { channel } = this.namespace;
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
    unwatchExpiry(this.login);
    for (const event of this.#subscriptions ?? []) this.unsubscribe(event);
    this.link.leave(this.namespace.everyone);
    this.link.leave(this.namespace.loggedIn);
    this.topics?.endAll(true);
    this.namespace.users?.forget(this);
    this.connection.members.delete(this.namespace.channel);
    this.namespace.remove(this);
  }

  /** As a notification, which clients of other libraries can ignore. */
  #tell(name: string, notice: object): void {
    const { dialect } = this.settings;
    if (this.link.repliesOnly || dialect.lacks?.includes(BUILT_IN.login)) return;
    const { channel } = this.namespace;
    let data: EncodedMessage;
    try {
      data = dialect.encode({ kind: 'call', id: undefined, channel, name, params: [notice] });
    } catch {
      // A codec need have no room for it, and the login must end all the same.
      return;
    }
    this.session.send(data);
  }
}
