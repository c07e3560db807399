import { checkOption } from '../../util/coded-error.js';
import { Rooms } from '../../util/rooms.js';
import type { Unchecked } from '../api.js';
import type { Settings } from '../options.js';
import { isReserved } from '../peer/handlers.js';
import { CloseCode } from '../peer/session.js';
import { endExpiredLogins } from '../server/expiry.js';
import type { LinkSource } from '../server/link-source.js';
import type { Membership } from '../server/membership.js';
import { ID_EXPECTED, isId, TOPIC_EVENT } from '../wire/topics.js';
import type { Removal } from './removal-log.js';

export type UserIdSource = (peer: Unchecked) => string | number | null | undefined;

/** What the registry of users needs of its server. */
interface UserHost {
  readonly settings: Settings;
  readonly linkSources: readonly Pick<LinkSource, 'publish'>[];
  roomOf(...audience: unknown[]): string;
  report(error: unknown, peer: unknown, name: string | undefined): void;
}

export function toUserId(name: string, id: unknown): string {
  const text = Number.isFinite(id) ? String(id) : id;
  checkOption(name, `a number or ${ID_EXPECTED}`, isId(text));
  return text as string;
}

/** Knows which connections of this server belong to each user. */
export class UserRegistry {
  readonly #connections = new Rooms<Membership>(undefined);

  constructor(
    private readonly host: UserHost,
    private readonly userId: UserIdSource,
  ) {}

  /** Asks who the peer is now. */
  identify(member: Membership): void {
    const user = this.#ask(member);
    if (user === member.user) return;
    this.forget(member);
    if (user === undefined) return;
    member.user = user;
    member.userRoom = this.#roomOf(user);
    member.link.join(member.userRoom);
    this.#connections.join(member, user);
  }

  forget(member: Membership): void {
    if (member.userRoom) member.link.leave(member.userRoom);
    member.user = member.userRoom = undefined;
    this.#connections.leaveAll(member);
  }

  /** On all servers. */
  notify(user: string, name: string, params: unknown): void {
    checkOption(
      'name',
      'a string that is not reserved',
      typeof name === 'string' && !isReserved(name),
    );
    // A notification reaches a method or a listener, but can carry only an object or an array.
    const fits = params === undefined || (Object(params) === params && !(params instanceof Date));
    const message = { channel: undefined, name, params };
    const data = this.host.settings.dialect.encode(
      fits ? { kind: 'call', id: undefined, ...message } : { kind: 'event', ...message },
    );
    endExpiredLogins();
    for (const source of this.host.linkSources) source.publish(this.#roomOf(user), data, []);
  }

  /** On this server. */
  carryOut({ user, topic }: Removal): void {
    for (const member of [...this.#connections.membersOf(user)]) {
      if (!topic) this.#disconnect(member);
      else if (member.namespace.name === topic.namespace) member.topics?.remove(topic);
    }
  }

  #disconnect({ session, topics }: Membership): void {
    const event = { channel: undefined, name: TOPIC_EVENT.disconnect, params: {} };
    topics?.endAll(false);
    session.send(session.settings.dialect.encode({ kind: 'event', ...event }));
    session.close(CloseCode.PolicyViolation, 'Disconnected');
  }

  #roomOf(user: string): string {
    return this.host.roomOf(null, 'user', user);
  }

  #ask({ peer }: Membership): string | undefined {
    try {
      const id = this.userId(peer) ?? undefined;
      return id === undefined ? undefined : toUserId('userId(peer)', id);
    } catch (error) {
      // A function such as `peer.identity.id` throws for whoever has yet to log in.
      const hasIdentity = (peer.identity ?? undefined) !== undefined;
      if (hasIdentity) this.host.report(error, peer, 'userId');
      return undefined;
    }
  }
}
