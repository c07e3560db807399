// The addon's socket I/O. The layouts and numbers are shared with the headers in native/io.

export const enum Want {
  Read = 1,
  Write = 2,
  /** To hear that the peer has closed, without reading. */
  HangUp = 4,
}

/** What one round of `poll` found on one socket. Its pieces follow those of the report before. */
export const enum Report {
  Channel,
  Flags,
  BytesRead,
  PieceCount,
  Stride,
}

export const enum ReportFlag {
  Writable = 1,
  /** All input has been read. Bits 8 and up hold the errno, if there was one. */
  Ended = 2,
  /** The peer of a paused socket has closed. */
  HungUp = 4,
  /** TLS has met a record that Node must handle. */
  NeedsNode = 8,
  /** TLS has tickets for `replayTicket`. */
  Tickets = 16,
  /** Before the upgrade: the bytes begin with a plain upgrade request. See RequestField. */
  Request = 32,
  /** Connections are waiting at a listening socket. */
  Acceptable = 64,
  /** A thread has read it from a connection that has closed since. Its channel is another's now. */
  Stale = 128,
}

/**
 * Before the upgrade, a report's first piece starts where its bytes do. For a request, the pieces
 * are these. That of an absent header starts where the first does.
 */
export const enum RequestField {
  Head,
  Url,
  Key,
  Protocol,
  Extensions,
  Origin,
}

export interface PeerName {
  address: string;
  family: string;
  port: number;
}

/** A run of staged bytes. The runs for one socket form a list that ends at index 0. */
export const enum Run {
  Start,
  Stop,
  Next,
  Shared,
  Stride,
}

export const enum Job {
  Channel,
  FirstRun,
  /** 1 to end the outgoing direction if all is taken. The last bytes and the FIN then share a segment. */
  IsLast,
  /** Pending, until the addon sets it to the number of bytes taken, or a negated errno. */
  Result,
  Stride,
}

export const enum JobResult {
  Pending = -0x8000_0000,
}

/** Instead of a number of reports. */
export const enum Round {
  /** So many sockets are ready that I/O threads should read them. Call `beginRead`. */
  ForThreads = -1,
}

/** The layout of an outbox's memory: bytes, runs, and as many jobs. One argument costs less than three. */
export const enum Layout {
  Bytes = 1024 * 1024,
  MaxRuns = 128 * 1024,
  RunsAt = Bytes,
  JobsAt = RunsAt + MaxRuns * 16,
  Size = JobsAt + MaxRuns * 16,
}

/** Flags that a Poller shares with JavaScript. */
export const enum Turn {
  /** Set while a wake-up's callbacks run, and the ticks and microtasks that they have queued. */
  Awake,
  /** Set this meanwhile to have `onTurnEnd` called after them. */
  WantsEnd,
  Size,
}

export const enum BorrowResult {
  Borrowed,
  /** Node or OpenSSL still holds bytes of the session. */
  Busy,
  Unknown,
  /** It is not set up as Node sets up its sessions. */
  Foreign,
}

/** What a borrowed TLS session leaves for Node to finish. */
export interface TlsRemainder {
  /** So many of the next bytes of output are in Node's buffer already, encrypted. */
  readonly encryptedAhead: number;
  /** Ciphertext that has been read. */
  readonly unread?: Buffer;
}

// No call waits for a peer, and only `replayTicket` runs JavaScript. Calls that can fail return a
// negated errno. Memory that a call keeps must stay reachable from the poller, and never be transferred.

/** A set of sockets that the event loop watches. A lent descriptor must be unwatched before it is closed. */
export interface Poller extends PollerThreads {
  /** The event loop calls this after a `poll` of its own that found something. */
  onReports: (count: number) => void;
  onTurnEnd: () => void;
  /** Comes first, once. It keeps these arrays. The first three are the event loop's inbox. */
  open(bytes: Uint8Array, pieces: Int32Array, reports: Int32Array, turn: Int32Array): number;
  /** Whether the event loop wakes for ready sockets. Otherwise they wait for a call of `poll`. */
  setWakes(wakes: 0 | 1): void;
  keepAlive(keep: 0 | 1): void;
  /** Gives a channel a lent descriptor, and watches that for reading. False if the system refuses. */
  watch(channel: number, fd: number): boolean;
  /** `wants` is a sum of Want. */
  rewatch(channel: number, wants: number): boolean;
  /** Takes a lent descriptor and any TLS session away from a channel, which can still parse. */
  unwatch(channel: number): TlsRemainder | undefined;
  /** Give the descriptor that this returns to a new owner, then call `finishDisown`. */
  beginDisown(channel: number): number;
  finishDisown(channel: number): void;
  /** Closes a channel that is watched, and its descriptor if the addon owns that. */
  close(channel: number): void;
  /** Listens on a lent descriptor that is bound, and returns its new channel. */
  listen(fd: number, backlog: number): number;
  /** Returns a new channel for a waiting connection. The addon owns its descriptor. */
  accept(listener: number): number;
  /** Reads and parses each ready socket once, and returns the number of reports, or a Round. */
  poll(): number;
}

/** A poller's I/O threads. They have at most one batch of jobs and one round at a time. */
export interface PollerThreads {
  /** The event loop calls these when the batch or the round is done. */
  onSent: () => void;
  onRead: () => void;
  /** Comes before any socket is watched. Threads start with the first batch or round of `minBatch`. */
  openThreads(limit: number, minBatch: number, isWorker: 0 | 1): number;
  threadCount(): number;
  /** Why the system has refused a thread, or 0. */
  threadFailure(): number;
  /** Like `sendStaged`, and keeps the memory until `endSend`. False if it is not for threads. */
  beginSend(staging: ArrayBuffer, jobCount: number): boolean;
  /** False if the batch is not done. With `waits`, the caller helps until it is. */
  endSend(waits: 0 | 1): boolean;
  /** Makes a job's result final. One that no thread has done gets EAGAIN. */
  takeBack(job: number): void;
  /** Keeps these arrays. There must be two inboxes for each thread up to the limit. */
  addInbox(bytes: Uint8Array, pieces: Int32Array, reports: Int32Array): void;
  /**
   * Has the threads do a `poll`, no sooner than `pause` microseconds after their last, or if it
   * `isFirst`, from now. Each round leaves the inboxes of the one before it alone. False if no thread
   * can be started.
   */
  beginRead(pause: number, isFirst: 0 | 1): boolean;
  /**
   * Serves the sockets that the threads have left to the event loop, and sets the number of reports
   * in each inbox, the loop's first. True if the round was large enough for threads.
   */
  endRead(counts: Int32Array): boolean;
  /** Returns when both are done. They still have to be ended. */
  awaitThreads(): void;
}

/** What all copies of fleetws in a thread share. */
export interface SocketIo {
  readonly Poller: new () => Poller;
  /** Makes `poll` and `sendStaged` serve many sockets per system call, through io_uring. */
  openRing(): number;
  /** 0 while io_uring is in use, or else the reason why it is not. */
  ringStatus(): number;
  /** Starts to note the process's TLS sessions. Returns why not, if that cannot be done. */
  openTls(): string | undefined;
  /** Puts the session with these Finished messages under a channel, before that is watched. */
  borrowTls(
    finished: Uint8Array,
    peerFinished: Uint8Array,
    channel: number,
    freesInput: 0 | 1,
  ): BorrowResult;
  /** Gives the session back if its channel could not be watched. Otherwise `unwatch` does. */
  cancelBorrow(channel: number): void;
  /** Keeps I/O threads from all TLS sessions of the process, for good. */
  keepTlsOnLoop(): void;
  /** Whether that has happened. It also does when a session is borrowed whose keys are logged. */
  isTlsOnLoop(): boolean;
  /** OpenSSL's reason, after an error of EPROTO. */
  tlsFailure(channel: number): string | undefined;
  /** Passes a session ticket to Node, which may emit it. False if none was waiting. */
  replayTicket(channel: number): boolean;
  /** Ends the handshake of an accepted channel. `rules` is a sum of ParserRule. */
  beginFrames(channel: number, rules: number): void;
  peerNameOf(channel: number): PeerName | undefined;
  /** Moves a bound socket to `port`, which other sockets may then share. */
  rebindShared(fd: number, port: number): number;
  descriptorOf(channel: number): number;
  /** Ends the outgoing direction. */
  shutDown(channel: number): void;
  sendStaged(staging: ArrayBuffer, jobCount: number): void;
  /**
   * One gathering send of the first 1024 chunks. Returns the number of bytes taken. It stops at an
   * empty chunk, and fails with EFAULT if that is the first.
   */
  sendChunks(channel: number, chunks: readonly Uint8Array[]): number;
}
