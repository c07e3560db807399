import type { Server as HttpServer } from 'node:http';
import type { Duplex } from 'node:stream';
import type { AsyncScope } from '../util/async-scope.js';
import { Io } from './flags.js';
import type { Batch } from './input/batch.js';
import type { Reactor } from './native/reactor.js';
import type { Backlog } from './output/backlog.js';
import type { Outbox } from './output/outbox.js';
import type { WriteCallbacks } from './output/write-callbacks.js';
import type { Scheduler } from './scheduler.js';
import type { TlsBorrower } from './tls-borrower.js';

/** What many transports share. */
export interface TransportHost {
  readonly counters: { bytesReceived: number; bytesSent: number };
  readonly scheduler: Scheduler;
}

/** One way to move bytes. It keeps no state: all of that is in the transport. */
export interface Driver {
  readonly isNative: boolean;
  /** Whether output can still be sent. */
  isWritable(transport: Transport): boolean;
  /** Of the socket underneath, or -1. */
  descriptorOf(transport: Transport): number;
  /** A count that rises by each byte that the kernel takes. */
  bytesToKernel(transport: Transport): number;
  /** While the peer is what holds output back, a number that changes as it reads. */
  sendProgress(transport: Transport): number | undefined;
  /** Whether output has to wait although the peer keeps up. A large payload must then be copied. */
  delaysWrites(transport: Transport): boolean;
  /** Whether it encrypts a write in parts, as the peer takes them. */
  encrypts(transport: Transport): boolean;
  /** Writes as much of the backlog as the peer takes. It may run application code. */
  writeBacklog(transport: Transport): void;
  /** Stops or restarts reading. */
  setPaused(transport: Transport, paused: boolean): void;
  /** Closes our side, behind all output. A second call does nothing. */
  end(transport: Transport): void;
  /** Writes what the peer will take right now, and drops the connection. */
  destroy(transport: Transport): void;
  /** The application is about to read or write the stream, or to destroy it. */
  beforeStreamUse(transport: Transport): void;
  beforeStreamDestroy(transport: Transport): void;
  afterRefChange(transport: Transport): void;
}

/**
 * The bytes of one connection, whichever driver moves them. The functions of this folder work on
 * it, and a subclass hears of what happens. The fields that each message touches come first.
 */
export abstract class Transport<Host extends TransportHost = TransportHost> {
  host: Host;
  /** A sum of Io. Bits 16 and up are the subclass's. */
  flags = 0;
  /** The engine's number for the connection, while it has input to parse. Otherwise -1. */
  channel = -1;
  /** The async context of its events under the native driver, as Node keeps one on a handle. */
  scope: AsyncScope | undefined;
  /** What the addon has read, which the stream's own count lacks. */
  bytesReadNatively = 0;
  /** Its list of runs in the outbox, or 0. */
  firstRun = 0;
  lastRun = 0;
  /** Its place among the jobs that the addon has, or -1. */
  job = -1;
  /**
   * Positions in its output. Bytes are *accepted* into the outbox, *submitted* as a job at the end of
   * the turn, *collected* when that is back or they do without one, and *written* by the job or from
   * the backlog.
   */
  accepted = 0;
  submitted = 0;
  collected = 0;
  written = 0;
  backlog: Backlog | undefined;
  callbacks: WriteCallbacks | undefined;
  /** Absent until the handshake is done. */
  driver!: Driver;
  /** The part of the output that the stream's own count has. */
  streamed = 0;
  /** A negated errno from a batched send, kept until application code may run. */
  sendErrno = 0;
  /** A connection that the addon has accepted for `httpServer` has no stream until one is needed. */
  stream: Duplex | undefined;
  httpServer: HttpServer | undefined;
  tlsBorrower: TlsBorrower | undefined;

  constructor(host: Host) {
    this.host = host;
  }

  get outbox(): Outbox {
    return this.host.scheduler.outbox;
  }

  /** Only where the addon does I/O. */
  get reactor(): Reactor {
    return this.host.scheduler.reactor as Reactor;
  }

  /** Bytes that are waiting for the peer. Those that only wait for the turn to end do not count. */
  get blockedBytes(): number {
    return this.has(Io.Blocked) ? this.accepted - this.written : 0;
  }

  /** Whether it is the peer, and not the driver, that keeps output waiting. */
  get waitsForPeer(): boolean {
    return this.has(Io.Blocked) && !this.driver.delaysWrites(this);
  }

  /** Whether any of `flags` is set. */
  has(flags: number): boolean {
    return (this.flags & flags) !== 0;
  }

  set(flags: number, isOn = true): void {
    this.flags = isOn ? this.flags | flags : this.flags & ~flags;
  }

  /** Bytes have arrived, described by batch.pieces[from, to). The range may be empty. */
  abstract onPieces(batch: Batch, from: number, to: number): void;
  /** Callbacks of sends are about to run. Input must wait for them, since it may be their answer. */
  abstract onCallbacksDue(): void;
  /** A backlog has to wait for the peer, or has grown while it does. This may end the connection. */
  abstract onBlocked(backlog: Backlog): void;
  /** Output that had to wait has all been written. */
  abstract onDrain(): void;
  /** The peer will send no more. */
  abstract onEnd(): void;
  /** The connection broke; `onClose` follows. */
  abstract onError(): void;
  /** Always last, and once. */
  abstract onClose(): void;
}
