import { setImmediate } from '../../util/real-timers.js';
import { fault } from '../errors.js';
import type { Settings } from '../options.js';
import type { Session } from '../peer/session.js';
import { endExpiredLogins } from '../server/expiry.js';
import { Multicast, type ServerLink } from '../server/link-source.js';
import type { EncodedMessage } from '../wire/link.js';
import { type JoinParams, TOPIC_EVENT, type TopicEventParams } from '../wire/topics.js';
import { HeldEvents } from './held-events.js';

/** A subscriber's entry in the presence of its topic, under its present user. */
interface Listing {
  add(info: string): void;
  remove(): void;
}

/** Where a subscriber's events go. */
interface Recipient {
  readonly link: Pick<ServerLink, 'sendShared'>;
  readonly session: Pick<Session, 'congested' | 'send'> & { readonly settings: Settings };
}

/** One connection's place in one topic, from its request to join until it leaves. */
export class Subscriber {
  readonly link: Recipient['link'];
  readonly session: Recipient['session'];
  /** Who the peer was when it was last authorized. */
  user: string | undefined;
  /** The identity that `authorize` was last asked about. */
  identity: unknown;
  /** Set while `authorize` is being asked. `isStale` says that it must be asked once more. */
  authorization: { isStale: boolean; onEnd?: (() => void) | undefined } | undefined;
  /** Set while its events wait for that answer. */
  held: HeldEvents | undefined;
  /** The connection's earlier join of the topic. It goes on until this one begins, so that nothing falls between them. */
  predecessor: Subscriber | undefined;
  /** Whether it has been told its position. */
  hasBegun = false;
  isEnded = false;
  /** Set by its topic. `mayReturn` says that the peer has not chosen to go, nor been sent away. */
  onEnd: ((mayReturn: boolean) => void) | undefined;
  #wake: (() => void) | undefined;
  /** Its presence, as JSON. */
  #info: string | undefined;
  #listing: Listing | undefined;

  constructor(
    { link, session }: Recipient,
    readonly request: JoinParams,
  ) {
    this.link = link;
    this.session = session;
  }

  /** Whether a replay has to `pause` before it sends more. */
  get mustWait(): boolean {
    endExpiredLogins();
    return this.session.congested || this.held !== undefined || this.isEnded;
  }

  /** Throws if the list of members has no room for this user. */
  setUser(user: string | undefined, info: string | undefined): void {
    if (user === this.user && info === this.#info) return;
    if (user !== this.user) this.#listing?.remove();
    this.user = user;
    this.#info = info;
    if (info !== undefined) this.#listing?.add(info);
  }

  /** Enters its presence, if it has one, and keeps that up to date. */
  listIn(listing: Listing): void {
    this.#listing = listing;
    if (this.#info !== undefined) listing.add(this.#info);
  }

  begin(position: string | undefined): void {
    this.endPredecessor(true);
    this.hasBegun = true;
    this.tell(TOPIC_EVENT.joined, position ? { position } : {});
  }

  endPredecessor(mayReturn: boolean): void {
    this.predecessor?.end(mayReturn);
    this.predecessor = undefined;
  }

  /** Sends an event that is for this subscriber alone. */
  tell(name: string, fields: Partial<TopicEventParams>): void {
    const { kind, id, ref } = this.request;
    const params = { kind, id, ref, ...fields };
    const { dialect } = this.session.settings;
    const data = dialect.encode({ kind: 'event', channel: undefined, name, params });
    if (this.held) this.held.add(new Multicast(data));
    else this.session.send(data);
  }

  send(message: Multicast): void {
    if (this.held) this.held.add(message);
    else if (this.link.sendShared) this.link.sendShared(message);
    else this.session.send(message.data);
  }

  /** Keeps its events back until `release`. If it ends first, they are dropped. */
  hold(onOverflow: () => void): void {
    this.held = new HeldEvents(onOverflow);
  }

  release(): void {
    const messages = this.held?.take() ?? [];
    this.held = undefined;
    for (const message of messages) if (!this.isEnded) this.send(message);
    this.wake();
  }

  /** Lets other work run, and then waits until the peer has read enough or may read again. */
  async pause(): Promise<void> {
    await new Promise((resolve) => setImmediate(resolve));
    if (!this.mustWait || this.isEnded) return;
    await new Promise<void>((resolve) => {
      this.#wake = resolve;
    });
  }

  /** Ends a `pause`. */
  wake(): void {
    this.#wake?.();
    this.#wake = undefined;
  }

  throwIfEnded(): void {
    if (this.isEnded) throw fault('cancelled');
  }

  end(mayReturn: boolean): void {
    if (this.isEnded) return;
    this.isEnded = true;
    this.endPredecessor(mayReturn);
    this.onEnd?.(mayReturn);
    this.release();
    this.authorization?.onEnd?.();
  }
}

/** Sends one message to many, and frames it once. */
export function sendToAll(
  subscribers: Iterable<Subscriber>,
  data: EncodedMessage,
  latest?: string,
): void {
  const message = new Multicast(data, latest);
  endExpiredLogins();
  for (const subscriber of subscribers) subscriber.send(message);
}
