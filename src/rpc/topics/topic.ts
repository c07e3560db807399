import { createHash } from 'node:crypto';
import { checkKey } from '../../socket/outbound/latest-queue.js';
import { isPosition } from '../../store/format.js';
import type { Retention } from '../../store/store.js';
import { checkOption, isObject } from '../../util/coded-error.js';
import type { Unchecked } from '../api.js';
import { JoinedTopic } from '../client/joined-topic.js';
import { checkJoinOptions, type JoinOptions } from '../client/topic-view.js';
import { fault } from '../errors.js';
import { checkCount } from '../options.js';
import { isDeeperThan } from '../peer/depth.js';
import { RpcPeer } from '../server/peer.js';
import { ID_EXPECTED, isId, type TopicAddress, type TopicMember } from '../wire/topics.js';
import type { AgreementCheck } from './agreement.js';
import { readPresence } from './declarations.js';
import type { TopicHub } from './hub.js';
import { toMember } from './member-list.js';
import type { KindSettings } from './options.js';
import { readLast } from './pages.js';
import { decodePayload, encodePayload } from './payload.js';
import { Roster } from './roster.js';
import { toUserId } from './users.js';

interface PublishOptions {
  /** A key that the topic has seen already publishes nothing, and gives the earlier position. */
  key?: string | undefined;
  /** With `false`, the message reaches only those who are there now, and takes no position. */
  history?: boolean | undefined;
  /** For a message that is not kept: while a member is behind, a newer one with this key replaces it. */
  latest?: string | undefined;
}

/** The most that an entry takes beside its payload. */
const ENTRY_HEADER = 128;

function positionOrNothing(position: string): string | undefined {
  return position || undefined;
}

function hashOf(text: string): string {
  return createHash('sha256').update(text).digest('base64url').slice(0, 22);
}

/** A kind of topic, on all servers. Each id is one topic. */
export class RpcTopics<Message = Unchecked, Info = Unchecked> {
  readonly kind: string;
  readonly #hub: TopicHub;
  readonly #namespace: string;
  readonly #settings: KindSettings;
  /** Set for a publisher. */
  readonly #check: AgreementCheck | undefined;

  /** @internal */
  constructor(
    hub: TopicHub,
    namespace: string,
    kind: string,
    settings: KindSettings,
    check?: AgreementCheck,
  ) {
    this.kind = kind;
    this.#hub = hub;
    this.#namespace = namespace;
    this.#settings = check ? { ...settings, retention: check.retention } : settings;
    this.#check = check;
  }

  /** Sends a message to the topic's members. If the history keeps it, it resolves with its position. */
  async publish(
    id: string,
    data: Message,
    options: PublishOptions = {},
  ): Promise<string | undefined> {
    const topic = this.#nameOf(id);
    const isValid = isObject(options) && ['string', 'undefined'].includes(typeof options.key);
    checkOption('options', 'an object whose key is a string', isValid);
    const { retention } = this.#settings;
    const isLive = options.history === false || !retention;
    const key = options.key ? hashOf(options.key) : undefined;
    let latest: string | undefined;
    if (options.latest !== undefined) {
      checkOption('latest', 'used with "history: false" on a topic that has a history', isLive);
      latest = hashOf(topic + JSON.stringify(checkKey(options.latest)));
    }
    const payload = this.#encode(data, isLive ? undefined : retention);
    const command = { op: 'append', topic, retention, payload, key, isLive, latest } as const;
    // An `await` would keep `data` alive for as long as the store takes.
    return this.#hub.store.execute(command, this.#check?.run()).then(positionOrNothing);
  }

  /** Takes all messages out of the history. Positions stay valid, and nobody gets a gap. */
  erase(id: string): Promise<void>;
  /** Takes one message out. It rejects for `undefined`, so that a missing value does not erase all. */
  erase(id: string, position: string | undefined): Promise<void>;
  async erase(id: string, ...given: (string | undefined)[]): Promise<void> {
    const [topic, [position]] = [this.#nameOf(id), given];
    this.#requireHistory();
    checkOption('position', 'a position, or left out', given.length === 0 || isPosition(position));
    await this.#hub.store.execute({ op: 'erase', topic, position }, this.#check?.run());
  }

  /** Gives the events of a client's join. It asks no `authorize`, and is not listed as a member. */
  watch(id: string, options: Omit<JoinOptions, 'resume'> = {}): JoinedTopic<Message, Info> {
    const address = this.#addressOf(id);
    const checked = checkJoinOptions(options);
    checkOption('since', 'a position', checked.since === undefined || isPosition(checked.since));
    this.#check?.run();
    return new JoinedTopic(this.#hub.watch(this.#namespace, address, this.#settings, checked));
  }

  /** Whether `authorize` has let a peer of this server into the topic, and it has not left. */
  has(id: string, peer: RpcPeer<Unchecked>): boolean {
    checkOption('peer', 'a peer', peer instanceof RpcPeer);
    const member = RpcPeer.membershipOf(peer);
    if (!isId(id) || member.namespace.topicKinds.get(this.kind) !== this.#settings) return false;
    member.identify();
    return member.topics?.has({ kind: this.kind, id }) === true;
  }

  /** The `last` messages that are kept, oldest first. `before` is the position of a later message. */
  async history(
    id: string,
    options: { last?: number | undefined; before?: string | undefined } = {},
  ): Promise<{ data: Message; position: string }[]> {
    const topic = this.#nameOf(id);
    const retention = this.#requireHistory();
    checkOption('options', 'an object', isObject(options));
    const { last = 50, before } = options;
    checkOption('before', 'a position', before === undefined || isPosition(before));
    if (checkCount('last', last, 0) === 0) return [];
    const { store, settings } = this.#hub;
    await this.#check?.run();
    const entries = await readLast(store, { topic, retention }, last, before);
    return entries.map(({ payload, position }) => ({
      data: decodePayload(payload, settings.serializer) as Message,
      position,
    }));
  }

  /** The users who are present, each once. */
  async members(id: string): Promise<TopicMember<Info>[]> {
    const topic = this.#nameOf(id);
    const isListed = this.#settings.presence !== undefined || this.#check !== undefined;
    checkOption('presence', `an option of the topic "${this.kind}"`, isListed);
    this.#check?.run();
    const roster = new Roster();
    roster.apply(await readPresence(this.#hub.store, topic));
    return roster.members().map(toMember) as TopicMember<Info>[];
  }

  /** Takes all of a user's connections out of the topic. Only `authorize` keeps them from joining again. */
  async remove(id: string, user: string | number): Promise<void> {
    const topic = { namespace: this.#namespace, ...this.#addressOf(id) };
    this.#check?.run();
    await this.#hub.remove({ user: toUserId('user', user), topic });
  }

  #addressOf(id: string): TopicAddress {
    checkOption('id', ID_EXPECTED, isId(id));
    return { kind: this.kind, id };
  }

  #nameOf(id: string): string {
    return this.#hub.nameOf(this.#namespace, this.#addressOf(id));
  }

  #requireHistory(): Retention {
    const { retention } = this.#settings;
    checkOption('history', `an option of the topic "${this.kind}"`, retention !== undefined);
    return retention as Retention;
  }

  /** The data often comes from a peer, which is then told of the limit. */
  #encode(data: Message, retention: Retention | undefined): string {
    const { maxDepth, maxMessageSize, serializer } = this.#hub.settings;
    // An event wraps it in one level.
    if (isDeeperThan(maxDepth - 1, data)) throw fault('limit', 'maxDepth');
    const payload = encodePayload(data, serializer);
    const size = Buffer.byteLength(payload);
    if (size > maxMessageSize) throw fault('limit', 'maxMessageSize');
    if (size > (this.#hub.store.maxMessageBytes ?? size)) throw fault('limit', 'maxMessageBytes');
    const { bytes = Number.POSITIVE_INFINITY } = retention ?? {};
    if (size + ENTRY_HEADER > bytes) throw fault('limit', 'history.bytes');
    return payload;
  }
}
