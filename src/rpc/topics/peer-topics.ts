import { isPosition } from '../../store/format.js';
import { codedError } from '../../util/coded-error.js';
import { clearTimeout, setTimeout } from '../../util/real-timers.js';
import type { RpcContext, Unchecked } from '../api.js';
import { errorToWire, fault, isRefusal, RpcError } from '../errors.js';
import { Context } from '../peer/context.js';
import { isDeeperThan } from '../peer/depth.js';
import { isThenable } from '../peer/handlers.js';
import { endExpiredLogins } from '../server/expiry.js';
import type { Membership, MemberTopics } from '../server/membership.js';
import { BUILT_IN } from '../wire/messages.js';
import { isRecord } from '../wire/serializer.js';
import {
  isId,
  type JoinParams,
  keyOfTopic,
  type LeaveReason,
  TOPIC_EVENT,
  type TopicAddress,
  type TopicEventParams,
} from '../wire/topics.js';
import type { TopicHub } from './hub.js';
import type { KindSettings } from './options.js';
import { Subscriber } from './subscriber.js';

const MAX_INFO_BYTES = 1024;
/** How long a subscriber's events wait for `authorize`, before it is told to join again. */
const REVIEW_TIMEOUT = 10_000;
/** What that takes of `maxCallMemory`, as a call would. */
const REVIEW_COST = 4096;

function parseRequest(params: unknown): JoinParams {
  const { kind, id, ref, since, last } = (isRecord(params) ? params : {}) as Unchecked;
  const isCount = (value: number): boolean => Number.isSafeInteger(value) && value >= 0;
  const problem = [
    !(isId(kind) && isId(id)) && 'kind and id must be strings of at most 256 characters',
    !isCount(ref) && 'ref must be a whole number',
    !isCount(last ?? 0) && 'last must be a whole number',
    (since ?? undefined) !== undefined && !isPosition(since) && 'since must be a position',
  ].find(Boolean);
  if (problem) throw fault('invalidParams', problem);
  return { kind, id, ref, since: since ?? undefined, last: last ?? undefined };
}

/** The adapter has reported it already, and once is enough for a crowd that cannot join. */
function concealStoreFault(error: unknown): never {
  const isOfStore = String(Object(error).code).startsWith('FLEETWS_ERR_ADAPTER');
  throw isOfStore ? fault('internal', 'The store of topics is unavailable') : error;
}

/** The topics that one connection has joined, or is joining. */
export class PeerTopics implements MemberTopics {
  readonly #subscribers = new Map<string, Subscriber>();
  /** Those that run, also for subscribers that have ended, since `authorize` cannot be stopped. */
  #reviews = 0;
  /** Those that `authorize` has yet to answer about, and the `ordered` call that waits for them. */
  readonly #undecided = new Set<Subscriber>();
  #onDecided: (() => void) | undefined;

  constructor(
    private readonly member: Membership,
    private readonly hub: TopicHub,
    private readonly kinds: ReadonlyMap<string, KindSettings>,
  ) {}

  join(params: unknown, context: RpcContext<unknown>): Promise<null> {
    // It is a function of its own, so that nothing else that `params` holds is kept while it waits.
    return this.#join(parseRequest(params), context);
  }

  leave(params: unknown): void {
    const request = parseRequest(params);
    const subscriber = this.#subscribers.get(keyOfTopic(request));
    if (subscriber?.request.ref === request.ref) this.#end(subscriber, false);
  }

  remove(address: TopicAddress): void {
    const subscriber = this.#subscribers.get(keyOfTopic(address));
    if (subscriber) this.#sendAway(subscriber, { reason: 'removed' }, false);
  }

  /** False while `authorize` is asked about a new login or identity. */
  has(address: TopicAddress): boolean {
    const subscriber = this.#subscribers.get(keyOfTopic(address));
    if (!subscriber) return false;
    return !subscriber.authorization || subscriber.predecessor?.isEnded === false;
  }

  whenAuthorized(): Promise<void> | undefined {
    if (this.#undecided.size === 0) return undefined;
    return new Promise((resolve) => {
      this.#onDecided = resolve;
    });
  }

  /** Those that wait for `authorize` are asked about after its answer. */
  refreshPresence(): void {
    for (const subscriber of this.#subscribers.values()) {
      if (!subscriber.authorization) this.#setUser(subscriber);
    }
  }

  review(isLogin: boolean): void {
    const { user, peer } = this.member;
    for (const subscriber of this.#subscribers.values()) {
      const { authorization, identity } = subscriber;
      const isSame = identity === peer.identity && (authorization || subscriber.user === user);
      if (isSame && !isLogin) continue;
      subscriber.endPredecessor(true);
      if (authorization) authorization.isStale = true;
      else this.#review(subscriber);
    }
  }

  onLogout(mayReturn: boolean): void {
    for (const subscriber of this.#subscribers.values()) {
      this.#sendAway(subscriber, { reason: 'logout' }, mayReturn);
    }
  }

  onDrain(): void {
    for (const subscriber of this.#subscribers.values()) subscriber.wake();
  }

  endAll(mayReturn: boolean): void {
    for (const subscriber of this.#subscribers.values()) this.#end(subscriber, mayReturn);
  }

  async #join(request: JoinParams, context: RpcContext<unknown>): Promise<null> {
    const { member } = this;
    const kind = this.kinds.get(request.kind);
    if (!kind) throw fault('methodNotFound', 'No such kind of topic');
    // It is listed while `authorize` runs, so that a removal or a logout does not pass it by.
    const subscriber = this.#add(request);
    const cancel = (): void => this.#end(subscriber, !member.isOpen);
    context.signal.addEventListener('abort', cancel);
    try {
      await this.#authorize(subscriber, context);
      subscriber.throwIfEnded();
      const topic = this.hub.open(member.namespace.name, request, kind);
      await topic.admit(subscriber).catch(concealStoreFault);
      while (subscriber.held) await subscriber.pause();
    } catch (error) {
      this.#end(subscriber, true);
      throw error;
    }
    return member.replyWhenSubscribed(null);
  }

  /** Asks until there is an answer about the peer's present login, and rejects unless that is yes. */
  async #authorize(
    subscriber: Subscriber,
    context: RpcContext<unknown>,
    onEnd?: () => void,
  ): Promise<void> {
    const { member } = this;
    const kind = this.kinds.get(subscriber.request.kind) as KindSettings;
    const authorization = { isStale: false, onEnd };
    subscriber.authorization = authorization;
    this.#undecided.add(subscriber);
    let verdict: unknown;
    do {
      authorization.isStale = false;
      subscriber.identity = member.peer.identity;
      try {
        verdict = kind.authorize(subscriber.request.id, context);
        // An answer that is there at once holds for the calls that came right behind the join.
        if (isThenable(verdict)) verdict = await verdict;
      } catch (error) {
        if (!authorization.isStale) throw error;
      }
      endExpiredLogins();
      subscriber.throwIfEnded();
    } while (authorization.isStale);
    if (verdict !== true) {
      subscriber.endPredecessor(true);
      throw fault('topicForbidden');
    }
    this.#setUser(subscriber);
    subscriber.authorization = undefined;
    subscriber.release();
    this.#onDecision(subscriber);
  }

  #onDecision(subscriber: Subscriber): void {
    if (!this.#undecided.delete(subscriber) || this.#undecided.size > 0) return;
    this.#onDecided?.();
    this.#onDecided = undefined;
  }

  /** Asks again about a subscriber that was let in. Its events wait for the answer. */
  async #review(subscriber: Subscriber): Promise<void> {
    const { member } = this;
    const context = new Context(member.peer);
    const rejoin = (): void =>
      this.#sendAway(subscriber, { reason: 'rejoin' }, subscriber.user === member.user);
    const { account } = member.session;
    // A join waits its turn among the peer's calls.
    const isFull = this.#reviews >= member.settings.maxTopics;
    if (isFull || account?.admit(REVIEW_COST) === false) return rejoin();
    // Making room closes other peers, whose listeners may have sent this one away.
    if (subscriber.isEnded) return;
    this.#reviews++;
    account?.add(REVIEW_COST);
    const timer = setTimeout(rejoin, REVIEW_TIMEOUT).unref();
    subscriber.hold(rejoin);
    try {
      await this.#authorize(subscriber, context, () => context.abort(fault('cancelled')));
    } catch (error) {
      if (error instanceof RpcError && isRefusal(error)) {
        this.#sendAway(subscriber, { reason: 'rejoin', error: errorToWire(error) }, false);
      } else rejoin();
      if (error instanceof RpcError || context.explains(error)) return;
      member.session.owner.report(error, member.peer, BUILT_IN.join);
    } finally {
      clearTimeout(timer);
      this.#reviews--;
      account?.remove(REVIEW_COST);
    }
  }

  /** A second request for a topic takes the place of the first. */
  #add(request: JoinParams): Subscriber {
    const { member } = this;
    const key = keyOfTopic(request);
    member.identify();
    if (!member.isOpen) throw fault('cancelled');
    const earlier = this.#subscribers.get(key);
    const isFull = !earlier && this.#subscribers.size >= member.settings.maxTopics;
    if (isFull) throw fault('limit', 'maxTopics');
    const subscriber = new Subscriber(member, request);
    if (earlier?.hasBegun && !earlier.authorization) subscriber.predecessor = earlier;
    else if (earlier) this.#end(earlier, true);
    this.#subscribers.set(key, subscriber);
    return subscriber;
  }

  #setUser(subscriber: Subscriber): void {
    const { user } = this.member;
    const kind = this.kinds.get(subscriber.request.kind) as KindSettings;
    subscriber.setUser(user, user === undefined ? undefined : this.#infoOf(kind));
  }

  #infoOf({ presence }: KindSettings): string | undefined {
    if (!presence) return undefined;
    const { peer, settings } = this.member;
    const info = JSON.stringify(presence(peer)) ?? 'null';
    // An event wraps it in three levels.
    const isTooDeep = isDeeperThan(Math.max(settings.maxDepth - 3, 0), JSON.parse(info));
    if (Buffer.byteLength(info) <= MAX_INFO_BYTES && !isTooDeep) return info;
    const text = `"presence" must give at most ${MAX_INFO_BYTES} bytes of JSON, within "maxDepth"`;
    throw codedError('FLEETWS_ERR_INVALID_OPTION', text, RangeError);
  }

  #sendAway(subscriber: Subscriber, why: Partial<TopicEventParams>, mayReturn: boolean): void {
    if (subscriber.isEnded) return;
    this.#end(subscriber, mayReturn);
    try {
      subscriber.tell(TOPIC_EVENT.left, why);
    } catch {
      // The application's error may have data that cannot be encoded.
      subscriber.tell(TOPIC_EVENT.left, { reason: why.reason as LeaveReason });
    }
  }

  #end(subscriber: Subscriber, mayReturn: boolean): void {
    const key = keyOfTopic(subscriber.request);
    if (this.#subscribers.get(key) === subscriber) this.#subscribers.delete(key);
    subscriber.end(mayReturn);
    this.#onDecision(subscriber);
  }
}
