import type { EventEmitter } from 'node:events';
import { CloseCode } from '../protocol/close.js';
import { Io } from '../transport/flags.js';
import type { Batch } from '../transport/input/batch.js';
import type { Backlog } from '../transport/output/backlog.js';
import { Transport } from '../transport/transport.js';
import { EMPTY } from '../util/bytes.js';
import type { Deadline } from '../util/deadline.js';
import { guarded } from '../util/errors.js';
import { nextTick } from '../util/real-timers.js';
import { onPeerEnd, onTransportClose } from './close.js';
import type { Compression } from './compression/index.js';
import type { ExtensionPipeline } from './extensions/pipeline.js';
import { type ConnectionHost, STANDALONE } from './host.js';
import type { BinaryType } from './inbound/binary-type.js';
import type { RateLimiter } from './inbound/rate-limiter.js';
import { readPieces, receiverOf } from './inbound/read.js';
import type { Receiver } from './inbound/receiver.js';
import type { MaskOptions, SocketOptions } from './options.js';
import type { LatestQueue } from './outbound/latest-queue.js';
import type { SendBudget } from './outbound/send-budget.js';
import type { Sender } from './outbound/sender.js';
import { evict } from './outbound/slow-consumer.js';
import type { PendingPings } from './pending-pings.js';
import { ReadyState } from './ready-state.js';
import { Status } from './status.js';

/** The public socket. As in `ws`, our answers to the peer go through its methods, for overrides to see. */
interface PublicSocket extends EventEmitter {
  pong(data: Buffer, mask: boolean, callback: () => void): void;
  close(code?: number, reason?: Buffer): void;
  terminate(): void;
}

/**
 * All the state of one WebSocket, on either end. open.ts, inbound/read.ts, outbound/write.ts and
 * close.ts work on it. The fields that each message touches come first.
 */
export class Connection extends Transport<ConnectionHost> {
  readonly events: PublicSocket;
  isServer: boolean;
  /** As in `ws`, those of the constructor say how it behaves, and those of `setSocket` how it frames. */
  readonly options: SocketOptions;
  framing: SocketOptions & MaskOptions;
  readyState = ReadyState.Connecting;
  binaryType: BinaryType = 'nodebuffer';
  /** Whole messages up to this size need no closer look. */
  quickLimit = 0;
  /** These exist only for fragments, compression, plug-ins or waiting. */
  receiver: Receiver | undefined;
  sender: Sender | undefined;
  limiter: RateLimiter | undefined;
  /** From the first message with the option `latest` on. */
  latest: LatestQueue | undefined;
  /** The heartbeat's tick in which bytes last arrived. */
  heardAt = 0;
  /** In the server's list. */
  next: Connection | undefined;
  previous: Connection | undefined;
  /** Where the heartbeat keeps it: in which list, and at which index, or -1. */
  phase = 0;
  place = -1;
  maxPayload = 0;
  protocol = '';
  compression: Compression | undefined;
  plugins: ExtensionPipeline | undefined;
  /** Exists only while a ping awaits its pong. */
  pings: PendingPings | undefined;
  roundTripTime: number | undefined;
  pendingPongs = 0;
  /** Bytes that were passed to `send` too late. They count as buffered, as in browsers. */
  refusedBytes = 0;
  closeCode: number = CloseCode.Abnormal;
  closeReason: Buffer = EMPTY;
  closeTimer: Deadline | undefined;

  constructor(events: PublicSocket, isServer: boolean, options: SocketOptions) {
    super(STANDALONE);
    this.events = events;
    this.isServer = isServer;
    this.options = this.framing = options;
  }

  get bufferedAmount(): number {
    return this.blockedBytes + (this.sender?.heldBytes ?? 0) + this.refusedBytes;
  }

  /** Output that is about to be dropped does not count. */
  get sendBudget(): SendBudget | undefined {
    return this.has(Status.Terminated | Io.Destroyed) ? undefined : this.host.sendBudget;
  }

  emit(event: string, ...args: unknown[]): void {
    guarded(() => this.events.emit(event, ...args));
  }

  /** For the send budget. */
  evict(): void {
    evict(this);
  }

  onPieces(batch: Batch, from: number, to: number): void {
    readPieces(this, batch, from, to);
  }

  onCallbacksDue(): void {
    const receiver = receiverOf(this);
    if (!receiver.holding) receiver.waitForNextTurn();
  }

  onBlocked(backlog: Backlog): void {
    this.sendBudget?.hold(this, backlog, this.callbacks);
  }

  onDrain(): void {
    this.latest?.onDrain();
    const isEmpty = this.readyState === ReadyState.Open && this.bufferedAmount === 0;
    if (isEmpty && this.events.listenerCount('drain') > 0) nextTick(() => this.emit('drain'));
  }

  onEnd(): void {
    onPeerEnd(this);
  }

  onError(): void {
    this.readyState = ReadyState.Closing;
  }

  onClose(): void {
    onTransportClose(this);
  }
}
