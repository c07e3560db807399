/** The bits of `Transport.flags`. */
export const enum Io {
  /** The next flush of the outbox will visit it. */
  Listed = 1 << 0,
  /** Output is waiting for the peer. */
  Blocked = 1 << 1,
  /** Reading has been stopped. */
  Paused = 1 << 2,
  /** What has been accepted is still written, and nothing after it. */
  Ended = 1 << 3,
  /** Nothing more will be written, and the transport is about to close. */
  Destroyed = 1 << 4,
  /** What was unwritten has been dropped. */
  Closed = 1 << 5,
  /** The addon reads and writes the descriptor. */
  Watched = 1 << 6,
  /** It does so, or has done so. */
  WasWatched = 1 << 7,

  // Of the native driver

  /** The application has called `unref`. */
  Unreferenced = 1 << 8,
  /** The reactor counts it as a reason to keep the process alive. */
  KeepsAlive = 1 << 9,
  /** The peer, or we, have ended one direction of the socket. */
  EndReceived = 1 << 10,
  EndSent = 1 << 11,
  Encrypted = 1 << 12,
  /** No more output will come, so a bare connection may end with what it has in the outbox. */
  Finishing = 1 << 13,

  // Of the stream driver

  WritingSlice = 1 << 14,
  /** The stream is to be ended once it has been given all of the backlog. */
  EndsAfterSlices = 1 << 15,
}
