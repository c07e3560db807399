import type { Duplex } from 'node:stream';
import type { Input, InputListener } from './input/input.js';
import type { Backlog } from './output/backlog.js';
import type { OutputQueue } from './output/output-queue.js';

/** Moves one connection's bytes. This is all that a Connection knows of how that is done. */
export interface Transport {
  /** These two belong to the connection, and pass to the next transport at a hand-over. */
  readonly input: Input;
  readonly output: OutputQueue;
  readonly listener: TransportListener;
  readonly isNative: boolean;
  /** The Node stream of the connection. Asking for it may create it. */
  readonly stream: Duplex;
  /** Whether output can still be sent. */
  readonly writable: boolean;
  /** Of the socket underneath, or -1. */
  readonly descriptor: number;
  /** A count that rises by each byte that the kernel takes. */
  readonly bytesToKernel: number;
  /** While the peer is what holds output back, a number that changes as it reads. */
  readonly sendProgress: number | undefined;
  /** Stops or restarts reading. */
  setPaused(paused: boolean): void;
  /** Closes our side, behind all output. A second call does nothing. */
  end(): void;
  /** Writes what the peer will take right now, and drops the connection. */
  destroy(): void;
}

export interface TransportListener extends InputListener {
  /** Another transport has taken the connection over. Nothing was lost or reordered. */
  onHandover(transport: Transport): void;
  /** A backlog has to wait for the peer, or has grown while it does. This may end the connection. */
  onBlocked(backlog: Backlog): void;
  /** Output that had to wait has all been written. */
  onDrain(): void;
  /** The peer will send no more. */
  onEnd(): void;
  /** The connection broke; `onClose` follows. */
  onError(): void;
  /** Always last, and once. */
  onClose(): void;
}
