// What topics put on the wire. docs/reference/topics-wire.md describes it.

/** The events that a server sends about topics and users. */
export const TOPIC_EVENT = {
  joined: 'rpc.joined',
  message: 'rpc.message',
  gap: 'rpc.gap',
  members: 'rpc.members',
  left: 'rpc.left',
  disconnect: 'rpc.disconnect',
} as const;

/** In characters: of a topic's kind, of its id, and of a user's id. */
export const MAX_ID_LENGTH = 256;

export function isId(id: unknown): id is string {
  return typeof id === 'string' && id.length <= MAX_ID_LENGTH;
}

export const ID_EXPECTED = `a string of at most ${MAX_ID_LENGTH} characters`;

export interface TopicAddress {
  readonly kind: string;
  readonly id: string;
}

export function keyOfTopic({ kind, id }: TopicAddress): string {
  return `${kind?.length}:${kind}${id}`;
}

export interface JoinParams extends TopicAddress {
  /** The client's number for this attempt, which `joined` repeats and `rpc.leave` names. */
  readonly ref: number;
  readonly since?: string | undefined;
  readonly last?: number | undefined;
}

/** With `rejoin`, the client is to join again from its position. */
export type LeaveReason = 'removed' | 'logout' | 'rejoin';

export interface TopicMember<Info = unknown> {
  readonly user: string;
  readonly info: Info;
}

/** Each event has those of the fields that it needs. */
export interface TopicEventParams extends TopicAddress {
  readonly ref?: number;
  readonly position?: string | undefined;
  readonly data?: unknown;
  readonly reason?: LeaveReason;
  /** With `rejoin`: the refusal that a new join would get. */
  readonly error?: unknown;
  /** Whether `present` is everybody, and not only those who have come or changed. */
  readonly complete?: boolean;
  readonly present?: TopicMember[];
  readonly gone?: string[];
}
