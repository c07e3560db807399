import { engine } from '../../engine/index.js';
import { Job, JobResult, Layout } from '../../engine/socket-io.js';
import { throwLater } from '../../util/errors.js';
import { Io } from '../flags.js';
import { WOULD_BLOCK } from '../system-error.js';
import type { Transport } from '../transport.js';
import { advance, type SharedFrame } from './queue.js';
import { Staging } from './staging.js';

/** I/O threads, as an outbox sees them. They have at most one batch of its jobs. */
export interface SendThreads {
  /** Whether they may take so many jobs. */
  wants(jobCount: number): boolean;
  /** False if no thread could be started. */
  beginSend(memory: ArrayBuffer, jobCount: number): boolean;
  /** Takes the batch back if it is done, or with `waits`, as soon as it is. */
  endSend(waits: boolean): boolean;
  /** Makes one job's result final. If no thread has done it, none will. */
  takeBack(job: number): void;
  /** Returns when they have nothing left to do, in either direction. */
  awaitIdle(): void;
}

const outboxes: Outbox[] = [];
let exiting = false;

// No later turn will come, so from here on each frame is written as it is sent.
process.on('exit', () => {
  exiting = true;
  for (const outbox of outboxes) {
    outbox.threads?.awaitIdle();
    outbox.flush();
  }
});

/** The addon sends no more at once than an outbox holds, which a repeated frame can exceed. */
function endsWithFlush(transport: Transport): boolean {
  if (!transport.has(Io.Finishing) || transport.has(Io.EndReceived) || transport.stream)
    return false;
  return transport.accepted - transport.collected <= Layout.Bytes;
}

function writeBacklog(transport: Transport): void {
  try {
    transport.driver.writeBacklog(transport);
  } catch (error) {
    throwLater(error);
  }
}

/**
 * Acts on the result of a transport's job, and says whether that leaves a backlog to write. It runs
 * no application code.
 */
function settle(transport: Transport, staging: Staging): boolean {
  const at = transport.job * Job.Stride;
  const result = staging.jobs[at + Job.Result];
  const sent = Math.max(result, 0);
  const isComplete = sent === transport.submitted - transport.collected;
  transport.job = -1;
  transport.collected = transport.submitted;
  if (sent > 0) advance(transport, sent);
  else if (result !== WOULD_BLOCK) transport.sendErrno = result;
  if (!isComplete) staging.moveRuns(transport, staging.jobs[at + Job.FirstRun], sent);
  else if (staging.jobs[at + Job.IsLast]) transport.set(Io.Ended | Io.EndSent);
  return !isComplete;
}

/**
 * Where the frames of all sockets gather during one turn of the event loop, so that each socket
 * costs one write at its end. Frames are copied in at once, which frees the sender's buffer.
 * While I/O threads write one filling, the next gathers in a second.
 */
export class Outbox {
  threads: SendThreads | undefined;
  private gathering = new Staging();
  /** What the threads have, or had last. */
  private submitted: Staging | undefined;
  private isOut = false;
  /** Whether what has gathered would have been written, but for the batch that is out. */
  isOverdue = false;
  private isCorked = false;
  /** Transports that a flush has left with a backlog. */
  private backlogged: Transport[] | undefined;

  /** `onFirstOutput` must see to it that `submit` is called. */
  constructor(private readonly onFirstOutput: () => void) {
    outboxes.push(this);
  }

  /** These may be others after a call of `reserve`. */
  get bytes(): Buffer {
    return this.gathering.bytes;
  }

  get hasOneNativeSocket(): boolean {
    const { listed, listedCount } = this.gathering;
    return listedCount === 1 && (listed[0] as Transport).has(Io.Watched);
  }

  hasRoom(size: number): boolean {
    return this.gathering.hasRoom(size);
  }

  /**
   * Makes room for `size` bytes and returns where to write them. `commit` must come next. This is
   * what holds back an application that sends faster than the threads write.
   */
  reserve(size: number): number {
    while (!this.gathering.hasRoom(size)) {
      if (this.isOut) this.endBatch(true);
      else this.write(true);
    }
    return this.gathering.used;
  }

  /** Queues the reserved bytes, up to `stop`. */
  commit(transport: Transport, stop: number): void {
    const { gathering } = this;
    const start = gathering.used;
    gathering.used = stop;
    this.append(transport, start, stop, 0);
  }

  /** Copies a frame in, unless it is there already. `share` must come next. */
  stage(frame: SharedFrame): void {
    if (frame.generation === this.gathering.generation && this.gathering.hasRoom(0)) return;
    frame.start = this.reserve(frame.bytes.length);
    frame.generation = this.gathering.generation;
    this.gathering.bytes.set(frame.bytes, frame.start);
    this.gathering.used += frame.bytes.length;
  }

  share(transport: Transport, start: number, stop: number): void {
    this.append(transport, start, stop, 1);
  }

  /** Keeps what `write` commits in one write even at exit, where Node's TLS takes no second. */
  cork(write: () => void): void {
    this.isCorked = true;
    try {
      write();
    } finally {
      this.isCorked = false;
    }
    if (exiting) this.flush();
  }

  /** Starts to write what has gathered, or has that follow the batch that is out, unless it `waits` for that. */
  submit(waits = false): void {
    if (this.isOut) this.endBatch(waits && this.gathering.listedCount > 0);
    if (this.isOut) this.isOverdue = true;
    else this.write(true);
  }

  /** When this returns, each peer has been offered all that was there for it. */
  flush(): void {
    while (this.isOut) this.endBatch(true);
    this.write(false);
  }

  /** The threads are done with a batch. */
  onSent(): void {
    if (this.isOverdue) this.submit();
    else this.endBatch(false);
  }

  /** Whether a thread has done a transport's job, or is doing it. */
  isBeingSent({ job }: Transport): boolean {
    const { jobs } = this.submitted as Staging;
    return jobs[job * Job.Stride + Job.Result] !== JobResult.Pending;
  }

  /**
   * Takes a transport out of the batch that is out, if it is in that, and says whether that leaves a
   * backlog to write. Like `collect`, it runs no application code.
   */
  takeBack(transport: Transport): boolean {
    if (transport.job < 0) return false;
    const staging = this.submitted as Staging;
    this.threads?.takeBack(transport.job);
    staging.listed[transport.job] = undefined;
    return settle(transport, staging);
  }

  /** Moves all that the outbox holds for a transport to its backlog, and says whether it had runs. */
  collect(transport: Transport): boolean {
    this.takeBack(transport);
    const { firstRun } = transport;
    transport.firstRun = transport.lastRun = 0;
    if (firstRun === 0 || transport.has(Io.Ended)) return false;
    this.gathering.moveRuns(transport, firstRun, 0);
    transport.collected = transport.accepted;
    return true;
  }

  private append(transport: Transport, start: number, stop: number, shared: number): void {
    if (this.gathering.append(transport, start, stop, shared)) this.onFirstOutput();
    if (exiting && !this.isCorked) this.flush();
  }

  /** No batch may be out. */
  private write(mayUseThreads: boolean): void {
    const { gathering: staging, threads } = this;
    this.isOverdue = false;
    if (staging.listedCount === 0) return;
    const isForThreads = mayUseThreads && !exiting && threads?.wants(staging.listedCount) === true;
    const jobCount = this.listJobs(!isForThreads);
    if (isForThreads && threads.beginSend(staging.memory, jobCount)) {
      this.gathering = this.submitted ?? new Staging();
      this.submitted = staging;
      this.isOut = true;
    } else {
      if (jobCount > 0) engine.io?.sendStaged(staging.memory, jobCount);
      this.settleAll(staging);
    }
    this.writeBacklogs();
  }

  /**
   * Leaves those listed whose runs the addon can send, in the order of their jobs. A thread may not
   * end a direction, since the connection could change hands meanwhile.
   */
  private listJobs(mayEnd: boolean): number {
    const { listed, listedCount, jobs } = this.gathering;
    let count = 0;
    for (let i = 0; i < listedCount; i++) {
      const transport = listed[i] as Transport;
      listed[i] = undefined;
      transport.flags &= ~Io.Listed;
      if (transport.firstRun === 0) continue;
      if ((transport.flags & (Io.Watched | Io.Ended)) === Io.Watched && !transport.backlog) {
        const at = count * Job.Stride;
        jobs[at + Job.Channel] = transport.channel;
        jobs[at + Job.FirstRun] = transport.firstRun;
        jobs[at + Job.IsLast] = mayEnd && endsWithFlush(transport) ? 1 : 0;
        jobs[at + Job.Result] = JobResult.Pending;
        transport.firstRun = transport.lastRun = 0;
        transport.submitted = transport.accepted;
        transport.job = count;
        listed[count++] = transport;
      } else if (this.collect(transport)) {
        this.noteBacklog(transport);
      }
    }
    this.gathering.listedCount = count;
    return count;
  }

  private endBatch(waits: boolean): void {
    if (!this.threads?.endSend(waits)) return;
    this.isOut = false;
    this.settleAll(this.submitted as Staging);
    this.writeBacklogs();
  }

  private settleAll(staging: Staging): void {
    const { listed, listedCount } = staging;
    for (let i = 0; i < listedCount; i++) {
      const transport = listed[i];
      listed[i] = undefined;
      if (transport !== undefined && settle(transport, staging)) this.noteBacklog(transport);
    }
    staging.clear();
  }

  private noteBacklog(transport: Transport): void {
    this.backlogged ??= [];
    this.backlogged.push(transport);
  }

  /** Writing to a stream can run application code, which may send. So this comes last. */
  private writeBacklogs(): void {
    const { backlogged } = this;
    this.backlogged = undefined;
    backlogged?.forEach(writeBacklog);
  }
}
