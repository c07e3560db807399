// What topics ask of the place where their history and presence are kept. Commands and results are
// plain JSON, so that they can pass between processes. docs/formats.md describes the formats.

/** How much of a topic's history is kept. The oldest entries go first. */
export interface Retention {
  readonly size: number;
  readonly bytes: number;
  /** Milliseconds. */
  readonly ttl: number;
}

/** A key is remembered for the history's `ttl` or for this long, whichever is longer. */
export const MIN_KEY_TTL = 60_000;
export const MAX_KEYS = 100_000;

/** A head outlives its history's `ttl` by the time until its follower's next read, and by this much. */
export const HEAD_GRACE = 10_000;
/** That time, unless the store has a `headRenewal` of its own. */
export const HEAD_RENEWAL = 10_000;

/** How long a holder's members stay present after its last update, and when it sends the next. */
export const PRESENCE_LEASE = 18_000;
export const PRESENCE_RENEWAL = 10_000;

/**
 * Publishes a message, adds it to the history if there is one, and remembers its key, all in one
 * step. With a key that is remembered already, it does nothing.
 */
export interface Append {
  readonly op: 'append';
  readonly topic: string;
  readonly retention: Retention | undefined;
  readonly payload: string;
  readonly key: string | undefined;
  /** Keeps the message out of the history. */
  readonly isLive?: boolean | undefined;
  /** Only for a message that is not kept: the key by which it replaces one that waits for a peer. */
  readonly latest?: string | undefined;
}

/** Takes the payload out of one entry, or out of all. They keep their positions. */
export interface Erase {
  readonly op: 'erase';
  readonly topic: string;
  readonly position: string | undefined;
}

/** Reads the head of a history. */
export interface Read {
  readonly op: 'read';
  readonly topic: string;
  readonly retention: Retention;
  /** Whether to create the head, and keep it from expiring, so that its position can be resumed. */
  readonly keep: boolean;
}

export interface ReadResult {
  readonly head: string;
  /** When the head's entry was added. */
  readonly time: number;
  /** Changes with every erasure. Nothing before the first. */
  readonly erasure?: string | undefined;
}

/** Reads the entries from offset `from` to `upTo` that are kept, until they take `bytes` or more. */
export interface Page {
  readonly op: 'page';
  readonly topic: string;
  readonly retention: Retention;
  readonly from: number;
  readonly upTo: number;
  readonly bytes: number;
}

/** Changes the members that one server holds, renews its lease, and ends the leases that are over. */
export interface UpdatePresence {
  readonly op: 'presence';
  readonly topic: string;
  readonly holder: string;
  /** The revision that `changes` apply to. If it is empty, they replace all of the holder's members. */
  readonly base: string;
  /** Names the holder's members after the changes. It is empty if there are none. */
  readonly revision: string;
  /** Users and their info, both as JSON. An empty info removes the user. */
  readonly changes: readonly (readonly [user: string, info: string])[];
  readonly snapshot: boolean;
  /** Nothing has changed, and no event was lost. So the store need not look for a failover. */
  readonly isRenewal?: boolean | undefined;
}

export interface PresenceResult {
  /** False if the store does not have the holder at `base`, and has left its members alone. */
  readonly accepted: boolean;
  /** Versions count up within an epoch. The epoch is empty while nobody is present. */
  readonly epoch: string;
  readonly version: number;
  /** If a snapshot was asked for, a line for each member of each holder. */
  readonly lines: string[];
}

export type Write = Append | Erase;
export type Command = Write | Read | Page | UpdatePresence;

/** How many large reads a server has under way. Their results wait in the store's memory while it does not read. */
export const MAX_LARGE_READS = 8;

export function isLargeRead(command: Command): boolean {
  return command.op === 'presence' ? command.snapshot : command.op === 'page';
}

export function isWrite(command: Command): command is Write {
  return command.op === 'append' || command.op === 'erase';
}

interface Results {
  /** The message's position, or an empty string without history. */
  append: string;
  erase: undefined;
  read: ReadResult;
  /** Oldest first. */
  page: string[];
  presence: PresenceResult;
}

export type ResultOf<Given extends Command> = Results[Given['op']];

export interface Store {
  /** The size of the largest payload that it can pass to all servers, if there is a limit. */
  readonly maxMessageBytes?: number | undefined;
  /** How often the head of a quiet history is to be read, in milliseconds. */
  readonly headRenewal?: number | undefined;
  /** Writes to one topic take effect in the order of the calls. */
  execute<Given extends Command>(command: Given): Promise<ResultOf<Given>>;
}

export const enum EventType {
  /** A message of a topic with history. The body is its entry. */
  Entry = 'e',
  /** A message that is not kept. The body is its payload. */
  Message = 'm',
  /** The same, with the option `latest`. */
  KeyedMessage = 'l',
  /** Comes right before that. The body is its key. */
  Key = 'k',
  /** Entries have been erased. There is no body. */
  Erasure = 'x',
  /** The body is `epoch version`, and then a line for each change. */
  Presence = 'p',
}

export function eventTypeOf({ retention, isLive, latest }: Append): EventType {
  if (retention && !isLive) return EventType.Entry;
  return latest === undefined ? EventType.Message : EventType.KeyedMessage;
}

export interface StoreEvent {
  readonly type: EventType;
  readonly topic: string;
  readonly body: string;
}

export interface TopicListener {
  /** Events may be lost. Positions and versions show that. */
  onEvent(event: StoreEvent): void;
  /** Events have been lost, and can be heard again. */
  onRestored(): void;
}

/** One server's way to a store, and to the events of its topics. */
export interface StoreClient extends Store {
  readonly isClosed: boolean;
  /** False while it is known that commands would only wait. */
  readonly isReachable: boolean;
  /** With `after`, the command counts as waiting at once, and is sent if that resolves. */
  execute<Given extends Command>(
    command: Given,
    after?: Promise<unknown>,
  ): Promise<ResultOf<Given>>;
  /**
   * Whether a subscribed topic's events are known to arrive. Asked every second, it is false within
   * three of a break, unless that has ended in `onRestored`.
   */
  hears(topic: string): boolean;
  /** Resolves when events are heard, or are known not to be. Gives nothing if there is no wait. */
  subscribe(topic: string, listener: TopicListener): Promise<void> | undefined;
  unsubscribe(topic: string, listener: TopicListener): void;
}
