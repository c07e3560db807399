import type { Store } from '../store/store.js';

/** Runs once and never synchronously, when a command has been passed on or has failed. */
export type Done = () => void;

/** As `Done`. `refused` is true if the broker turned it down, on a connection that goes on. */
export type Answered = (refused?: boolean) => void;

/** A way to a broker with channels. It keeps commands in order, and reports its own failures. */
export interface BrokerLink {
  /**
   * Channels travel in separate lanes, and only the messages of one lane keep their order. Such a
   * link takes one channel for each message, and limits what is under way by itself.
   */
  readonly hasLanes?: boolean;
  /** Some lanes are down, while others may be in use. */
  readonly isDegraded?: boolean;
  readonly canPublish: boolean;
  readonly canSubscribe: boolean;
  /** The size of the largest message that the broker can carry: its data and its rooms' names. */
  readonly maxMessageBytes: number;
  /** Reaches the subscribers of all `channels` in one step, each of them once or more. */
  publish(channels: string[], envelope: Buffer, done: Done): void;
  /** Calls back when the broker has acted on it, so that whatever is published later arrives. */
  subscribe(channels: string[], done: Answered): void;
  unsubscribe(channels: string[], done: Answered): void;
  /** Whether a channel that the broker has agreed to is known to deliver. See `StoreClient.hears`. */
  hears(channel: string): boolean;
  /** Settles once any loss of what was passed on has been reported. Nothing if that is so now. */
  verify?(): Promise<void> | undefined;
  /** The topics that the broker keeps, if it can. Their events arrive as envelopes. Called once. */
  openStore(prefix: string): Store | undefined;
  /** Lets go of everything at once. */
  close(): void;
}

export interface BrokerLinkListener {
  onEnvelope(envelope: Buffer, lane?: number): void;
  /** `canPublish` has become true. */
  onPublisherReady(): void;
  /** `canSubscribe` has become true, on a connection that has no subscriptions yet. */
  onSubscriberReady(): void;
  /** `canSubscribe` is false because of a failure, and not only while first connecting. */
  onSubscriberDown(): void;
  /** A subscription that the link had lost by itself holds again. Without a channel, all do. */
  onResubscribed(channel?: string): void;
  onFault(error: Error): void;
}
