/** One `publish` or `broadcast`. */
export interface AdapterMessage {
  /** The rooms, without repeats, or nothing for a broadcast. */
  readonly rooms: readonly string[] | undefined;
  /** Valid only during the call that it is passed to. */
  readonly data: Buffer;
  readonly isBinary: boolean;
  readonly compress: boolean;
  /** The key of the option `latest`. An adapter that leaves it out makes an ordinary message. */
  readonly latest?: string | undefined;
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
  /** Called once, when the server has closed. */
  close(): void | Promise<void>;
}
