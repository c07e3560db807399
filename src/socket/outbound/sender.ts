import { getHeapStatistics } from 'node:v8';
import { SyncLimit } from '../../engine/engine.js';
import { Head, Opcode } from '../../protocol/frame.js';
import { Io } from '../../transport/flags.js';
import {
  afterWrite,
  MAX_STAGED_PAYLOAD,
  SharedFrame,
  writeShared,
} from '../../transport/output/queue.js';
import type { WriteCallback } from '../../transport/output/write-callbacks.js';
import { AsyncScope } from '../../util/async-scope.js';
import { withCode } from '../../util/errors.js';
import { Fifo } from '../../util/fifo.js';
import { nextTick } from '../../util/real-timers.js';
import { onSendFailure } from '../close.js';
import type { Compressor } from '../compression/compressor.js';
import type { Connection } from '../connection.js';
import { writeFragments, writeFrame, writeTransient } from './frame-writer.js';
import { copyOf, isInMemory, type Payload, sizeOf } from './payload.js';
import type { Memory } from './send-budget.js';
import type { SharedMessage, SharedPayload } from './shared-message.js';

export const enum SendFlag {
  Binary = 1,
  Final = 2,
  Compress = 4,
  Mask = 8,
}

/** The payload bytes of something that waits, and the memory that they are in. */
export interface Held {
  readonly size: number;
  readonly memory: Memory;
}

/** Stands for all memory that is not known to be shared. */
export const UNSHARED: Memory = { byteLength: Number.POSITIVE_INFINITY };
const NOTHING: Held = { size: 0, memory: UNSHARED };

export function heldBy(payload: Payload): Held {
  return { size: sizeOf(payload), memory: payload instanceof Buffer ? payload.buffer : UNSHARED };
}

/** Longer text is encoded while it is compressed, and until then counts a byte per character. */
const MAX_ENCODED_AT_ONCE = 1024 * 1024;

/** The characters of such text that may yet be kept on V8's heap, at up to two bytes each. */
let roomForText = getHeapStatistics().heap_size_limit / 32;

/** What a waiting frame counts for beside its payload, towards `maxBufferedAmount`. */
const TASK_OVERHEAD = 256;

/** Something that has to wait its turn, in the async context in which it was asked for. */
class Task extends AsyncScope {
  constructor(
    readonly held: Held,
    readonly callback: WriteCallback | undefined,
    readonly run: () => void,
  ) {
    super('FLEETWS_SEND');
  }
}

/**
 * Keeps one connection's outgoing frames in order. They wait in two stages. Messages are *parked*
 * while another author's message is unfinished. Frames of any kind are *queued* while the one
 * before is being read from a Blob or compressed in the thread pool.
 */
export class Sender {
  /** Payload bytes that are parked, queued or being prepared. */
  heldBytes = 0;
  /** The same with their overhead, so that tiny messages reach a limit too. */
  heldMemory = 0;
  /** Who is in the middle of a message: a message stream, or the sender itself for `fin: false`. */
  private author: object | undefined;
  private messageStarted = false;
  private messageCompressed = false;
  private parked: Task[] | undefined;
  private queue: Fifo<Task> | undefined;
  private preparing = false;
  /** Why nothing more can be sent. */
  private refusal: Error | undefined;
  protected readonly compressor: Compressor | undefined;

  constructor(protected readonly connection: Connection) {
    this.compressor = connection.compression?.compressor;
  }

  /** Sends a message or one fragment of it. `flags` is a sum of SendFlag. */
  send(payload: Payload, flags: number, callback?: WriteCallback, author: object = this): void {
    if (this.author !== undefined && this.author !== author) {
      const copy = snapshot(payload);
      this.park(heldBy(copy), callback, () => this.send(copy, flags, callback, author));
      return;
    }
    let head: number = Opcode.Continuation;
    if (!this.messageStarted) {
      head = flags & SendFlag.Binary ? Opcode.Binary : Opcode.Text;
      this.messageCompressed =
        this.compressor !== undefined &&
        (flags & SendFlag.Compress) !== 0 &&
        (author !== this || this.compressor.wants(payload));
      if (this.messageCompressed) head |= Head.Compressed;
    }
    const final = (flags & SendFlag.Final) !== 0;
    this.messageStarted = !final;
    this.author = final ? undefined : author;
    const masked = (flags & SendFlag.Mask) !== 0;
    this.submit(
      final ? head | Head.Final : head,
      payload,
      this.messageCompressed,
      masked,
      callback,
    );
    if (final && this.parked) this.unpark();
  }

  sendControl(opcode: Opcode, payload: Payload, masked: boolean, callback?: WriteCallback): void {
    this.submit(Head.Final | opcode, payload, false, masked, callback);
  }

  /** Sends the last frame. With `afterStreams`, message streams that are under way may finish first. */
  sendClose(
    payload: Buffer,
    masked: boolean,
    afterStreams: boolean,
    callback: WriteCallback,
  ): void {
    if (this.author === NOBODY) return;
    if (afterStreams && this.author !== undefined && this.author !== this) {
      this.park(NOTHING, callback, () => this.sendClose(payload, masked, afterStreams, callback));
      return;
    }
    this.sendControl(Opcode.Close, payload, masked, callback);
    this.seal();
  }

  sendShared(message: SharedMessage): void {
    const { compressor } = this;
    const compress =
      compressor !== undefined &&
      message.compress &&
      message.payload.length >= compressor.threshold;
    const frame = compress ? message.compressed(compressor.settings) : message.plain();
    if (!compress && this.author === undefined && this.queue === undefined) {
      writeShared(this.connection, frame as SharedFrame);
    } else {
      const memory = frame instanceof SharedFrame ? frame.bytes.buffer : message;
      this.sendFramed(frame, { size: message.payload.length, memory }, compress);
    }
  }

  /** Sends whole frames that were built elsewhere. `held` is what they count for while they wait. */
  sendFramed(
    frame: SharedFrame | Promise<SharedPayload>,
    held: Held,
    compressed: boolean,
    callback?: WriteCallback,
  ): void {
    if (this.author !== undefined) {
      this.park(held, callback, () => this.sendFramed(frame, held, compressed, callback));
    } else if (this.queue !== undefined) {
      this.enqueue(held, callback, () => this.writeFramed(frame, held, compressed, callback));
    } else {
      this.writeFramed(frame, held, compressed, callback);
    }
  }

  /** Reserves the next message for `author`, and calls back when all before it have ended. */
  claim(author: object, callback: WriteCallback): void {
    if (this.author !== undefined) {
      this.park(NOTHING, callback, () => this.claim(author, callback));
      return;
    }
    this.author = author;
    nextTick(callback);
  }

  /** Gives up a claim. False if part of the message has been sent, which cannot be undone. */
  withdraw(author: object): boolean {
    if (this.author !== author) return true;
    if (this.messageStarted) return false;
    this.author = undefined;
    this.unpark();
    return true;
  }

  /** Runs `action` behind the frames that are queued. */
  afterQueue(action: () => void): void {
    if (this.queue) this.enqueue(NOTHING, undefined, action);
    else action();
  }

  /** Accepts no more messages, and fails those that are parked: their turn will never come. */
  seal(): void {
    this.author = NOBODY;
    if (this.parked) this.failTasks(this.parked, this.refusal ?? closedEarly());
    this.parked = undefined;
  }

  /** Fails all that waits, without waiting for the work that it is queued behind. */
  discard(): void {
    if (this.queue) this.abort(closedEarly(), undefined);
    else this.seal();
  }

  /** Whether frames are waiting for our own work, and not for the peer. */
  get busy(): boolean {
    return this.queue !== undefined;
  }

  private submit(
    head: number,
    payload: Payload,
    compress: boolean,
    masked: boolean,
    callback: WriteCallback | undefined,
  ): void {
    if (this.queue === undefined) {
      this.write(head, payload, compress, masked, callback);
    } else {
      const copy = snapshot(payload);
      this.enqueue(heldBy(copy), callback, () =>
        this.write(head, copy, compress, masked, callback),
      );
    }
  }

  protected write(
    head: number,
    payload: Payload,
    compress: boolean,
    masked: boolean,
    callback: WriteCallback | undefined,
  ): void {
    if (!isInMemory(payload)) {
      const work = payload.arrayBuffer();
      this.prepare(work, heldBy(payload), 'the blob was being read', callback, (memory) =>
        this.write(head, Buffer.from(memory), compress, masked, callback),
      );
    } else if (compress) {
      this.writeCompressed(head, payload, masked, callback);
    } else {
      writeFrame(this.connection, head, payload, masked, callback);
    }
  }

  private writeCompressed(
    head: number,
    payload: string | Buffer,
    masked: boolean,
    callback: WriteCallback | undefined,
  ): void {
    const { connection } = this;
    const compressor = this.compressor as Compressor;
    const encodeNow =
      typeof payload === 'string' &&
      (payload.length <= MAX_ENCODED_AT_ONCE || payload.length > roomForText);
    const input = encodeNow ? Buffer.from(payload) : payload;
    const final = (head & Head.Final) !== 0;
    if (typeof input !== 'string' && input.length <= SyncLimit.DeflateInput) {
      writeTransient(connection, head, compressor.compressNow(input, final), masked);
      this.finishWrite(callback);
      return;
    }
    const work = compressor.compressInPool(input, final, () => !this.connection.has(Io.Destroyed));
    if (typeof input === 'string') reserveText(input.length, work);
    const held = typeof input === 'string' ? { ...NOTHING, size: input.length } : heldBy(input);
    this.prepare(work, held, 'data was being compressed', callback, (chunks) => {
      writeFragments(this.connection, head, chunks, masked);
      this.finishWrite(callback);
    });
  }

  private writeFramed(
    frame: SharedFrame | Promise<SharedPayload>,
    held: Held,
    compressed: boolean,
    callback: WriteCallback | undefined,
  ): void {
    if (compressed) this.compressor?.forgetHistory();
    if (frame instanceof SharedFrame) {
      writeShared(this.connection, frame);
      this.finishWrite(callback);
    } else {
      this.prepare(frame, held, 'data was being compressed', callback, ({ head, chunks }) => {
        writeFragments(this.connection, head, chunks, false);
        this.finishWrite(callback);
      });
    }
  }

  protected finishWrite(callback: WriteCallback | undefined): void {
    if (callback !== undefined) afterWrite(this.connection, callback);
  }

  /** Queues all later frames until `work` is done and `then` has run. */
  protected prepare<T>(
    work: Promise<T>,
    held: Held,
    activity: string,
    callback: WriteCallback | undefined,
    then: (result: T) => void,
  ): void {
    this.queue ??= new Fifo();
    this.preparing = true;
    this.countHeld(held, 1);
    const fail = (error: Error): void => this.abort(error, callback);
    const resume = (result: T): void => {
      if (this.connection.has(Io.Destroyed)) {
        fail(new Error(`The socket was closed while ${activity}`));
        return;
      }
      this.preparing = false;
      this.countHeld(held, -1);
      try {
        then(result);
      } catch (error) {
        fail(error as Error);
      }
      this.runQueue();
    };
    work.then((result) => nextTick(resume, result), fail);
  }

  private runQueue(): void {
    while (this.queue && !this.preparing) {
      const task = this.queue.shift();
      if (task) this.runTask(task);
      else this.queue = undefined;
    }
    if (this.heldBytes === 0) this.connection.onDrain();
  }

  private enqueue(held: Held, callback: WriteCallback | undefined, run: () => void): void {
    const task = new Task(held, callback, run);
    this.countHeld(held, 1);
    if (this.refusal) this.failTasks([task], this.refusal);
    else this.queue?.push(task);
  }

  private park(held: Held, callback: WriteCallback | undefined, run: () => void): void {
    const task = new Task(held, callback, run);
    this.countHeld(held, 1);
    if (this.author === NOBODY) {
      this.failTasks([task], this.refusal ?? closedEarly());
      return;
    }
    this.parked ??= [];
    this.parked.push(task);
  }

  /** Those that still have to wait park themselves again, in the same order. */
  private unpark(): void {
    const tasks = this.parked ?? [];
    this.parked = undefined;
    for (const task of tasks) this.runTask(task);
    if (this.heldBytes === 0) nextTick(() => this.connection.onDrain());
  }

  private countHeld(held: Held, sign: 1 | -1): void {
    this.heldBytes += sign * held.size;
    this.heldMemory += sign * (held.size + TASK_OVERHEAD);
    this.charge(held, sign);
  }

  /** Tells the server's budget. This may end the connection. */
  protected charge({ size, memory }: Held, sign: 1 | -1): void {
    this.connection.sendBudget?.countWaiting(this.connection, memory, size, sign);
  }

  private runTask(task: Task): void {
    this.countHeld(task.held, -1);
    try {
      task.runInAsyncScope(task.run);
    } catch (error) {
      this.abort(error as Error, task.callback);
    }
  }

  /** Fails the frame that `callback` belongs to, and with it all that wait now or come later. */
  private abort(error: Error, callback: WriteCallback | undefined): void {
    if (callback) nextTick(callback, error);
    this.refusal = error;
    this.queue ??= new Fifo();
    this.preparing = true;
    for (let task = this.queue.shift(); task; task = this.queue.shift()) {
      this.failTasks([task], error);
    }
    this.seal();
    if (!this.connection.has(Io.Destroyed)) nextTick(onSendFailure, this.connection, error);
  }

  private failTasks(tasks: Task[], error: Error): void {
    for (const task of tasks) {
      this.countHeld(task.held, -1);
      if (task.callback) task.runInAsyncScope(nextTick, undefined, task.callback, error);
    }
  }
}

/** The author once no more messages can be sent. */
const NOBODY = {};

export function closedEarly(): Error {
  const error = new Error('The socket was closed before the message could be sent');
  return withCode(error, 'FLEETWS_ERR_MESSAGE_ABORTED');
}

function reserveText(length: number, until: Promise<unknown>): void {
  roomForText -= length;
  const release = (): void => {
    roomForText += length;
  };
  until.then(release, release);
}

/** A payload that has to wait is copied if it is small, so that its buffer can be reused. */
function snapshot(payload: Payload): Payload {
  return payload instanceof Buffer && payload.length > MAX_STAGED_PAYLOAD
    ? payload
    : copyOf(payload);
}
