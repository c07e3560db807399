/** One `publish` or `broadcast`. */
export interface AdapterMessage {
  /** The rooms, without repeats, or nothing for a broadcast. */
  readonly rooms: readonly string[] | undefined;
  /** Valid only during the call that it is passed to. */
  readonly data: Buffer;
  readonly isBinary: boolean;
  readonly compress: boolean;
}

/** The server, as its adapter sees it. */
export interface AdapterHost {
  /** Sends a message from another server to the sockets of this one. */
  deliver(message: AdapterMessage): void;
  /** Becomes the server's `adapterError` event. */
  report(error: Error): void;
}

/** Carries `publish` and `broadcast` between servers. It serves one server. Only `open` may throw. */
export interface Adapter {
  open(host: AdapterHost): void;
  /** Passes a message to all other servers. This server's own sockets have it already. */
  publish(message: AdapterMessage): void;
  /** The room has gained its first member on this server. */
  subscribe(room: string): void;
  /** The room has lost its last member on this server. */
  unsubscribe(room: string): void;
  /**
   * Whether it can publish, and hears the other servers' broadcasts.
   * @internal
   */
  isConnected?(): boolean;
  /**
   * Resolves when a subscription that is on its way holds, or has failed and been reported. Gives
   * nothing if there is no such subscription, or the way to the other servers is known to be down.
   * @internal
   */
  whenSubscribed?(room: string): Promise<void> | undefined;
  /**
   * Stays subscribed to a room, with or without members, until the result is called.
   * @internal
   */
  keepSubscribed?(room: string): () => void;
  /** Called once, when the server has closed. */
  close(): void | Promise<void>;
}
