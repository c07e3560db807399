import { engine } from '../../engine/index.js';
import { Job, Run, Staging } from '../../engine/socket-io.js';
import { BufferView } from '../../util/bytes.js';
import { throwLater } from '../../util/errors.js';
import { allocate, type Backlog } from './backlog.js';

/** Below this size, a copy in each backlog takes less than a Buffer of its own to share. */
const MIN_SHARED = 48;

/** Payloads above this size skip the outbox: copying them would cost more than a system call. */
export const MAX_STAGED_PAYLOAD = 64 * 1024;

/** The outbox's view of a connection's output queue. */
export interface OutboxUser {
  /** Its list of runs in the outbox, or 0. */
  firstRun: number;
  lastRun: number;
  /** Whether the next flush will visit it. */
  listed: boolean;
  /** The channel on which the addon may send its runs right now, or -1. */
  readonly batchChannel: number;
  /**
   * Takes its runs out of the outbox, given the result of the addon's send (0 if there was none),
   * and says whether it has a backlog to write. It must not run application code.
   */
  collect(result: number): boolean;
  writeBacklog(): void;
}

/** A frame for many sockets. The outbox holds it once, however many it goes to. */
export class SharedFrame {
  start = 0;
  /** The outbox's generation in which `start` was set. */
  generation = -1;

  constructor(readonly bytes: Buffer) {}
}

const outboxes: Outbox[] = [];
let exiting = false;
/** Tells the fillings of all outboxes apart. */
let lastGeneration = 0;

function flushAll(): void {
  for (const outbox of outboxes) outbox.flush();
}

process.on('exit', () => {
  exiting = true;
  flushAll();
});

/** Call after each write. Once the process is exiting, no later turn will come. */
export function flushIfExiting(): void {
  if (exiting) flushAll();
}

/**
 * Where the frames of all sockets gather during one turn of the event loop, so that each socket
 * costs one write at its end. Frames are copied in at once, which frees the sender's buffer.
 */
export class Outbox {
  private readonly memory = Buffer.allocUnsafeSlow(Staging.Size).buffer;
  readonly bytes: Buffer = new BufferView(this.memory, 0, Staging.Bytes);
  private readonly runs = new Int32Array(this.memory, Staging.RunsAt, Staging.MaxRuns * Run.Stride);
  private readonly jobs = new Int32Array(this.memory, Staging.JobsAt, Staging.MaxRuns * Job.Stride);
  private used = 0;
  /** Run 0 is never used, so that it can end a list. */
  private runCount = 1;
  private generation = ++lastGeneration;
  private users: OutboxUser[] = [];
  /** Shared runs that have been copied out in this generation, by position. */
  private readonly copies = new Map<number, Buffer>();
  /** The users whose runs the addon is sending, in the order of `jobs`. */
  private readonly batched: (OutboxUser | undefined)[] = [];

  /** `onFirstOutput` must see to it that `flush` is called. */
  constructor(private readonly onFirstOutput: () => void) {
    outboxes.push(this);
  }

  hasRoom(size: number): boolean {
    return this.used + size <= Staging.Bytes && this.runCount < Staging.MaxRuns;
  }

  /** Makes room for `size` bytes and returns where to write them. `commit` must come next. */
  reserve(size: number): number {
    while (!this.hasRoom(size)) this.flush();
    return this.used;
  }

  /** Queues the reserved bytes, up to `stop`, for `user`. */
  commit(user: OutboxUser, stop: number): void {
    this.append(user, this.used, stop, 0);
    this.used = stop;
  }

  share(user: OutboxUser, frame: SharedFrame): void {
    const size = frame.bytes.length;
    if (frame.generation !== this.generation || this.runCount === Staging.MaxRuns) {
      frame.start = this.reserve(size);
      frame.generation = this.generation;
      this.bytes.set(frame.bytes, frame.start);
      this.used += size;
    }
    this.append(user, frame.start, frame.start + size, 1);
  }

  /** Moves the user's runs, less the first `skip` bytes, to `backlog`. */
  moveRuns(user: OutboxUser, backlog: Backlog, skip: number, longLived: boolean): void {
    const { runs } = this;
    let toSkip = skip;
    for (let at = user.firstRun * Run.Stride; at !== 0; ) {
      const start = runs[at + Run.Start];
      const size = runs[at + Run.Stop] - start;
      if (toSkip < size && !this.staysShared(at)) {
        at = this.movePrivateRuns(at, backlog, toSkip, longLived);
        toSkip = 0;
        continue;
      }
      if (toSkip < size) {
        const copy = this.sharedCopy(start, size, longLived);
        backlog.push(toSkip > 0 ? copy.subarray(toSkip) : copy);
      }
      toSkip = Math.max(toSkip - size, 0);
      at = runs[at + Run.Next] * Run.Stride;
    }
  }

  flush(): void {
    const { users, jobs, batched } = this;
    if (users.length === 0) return;
    this.users = [];

    let jobCount = 0;
    const others: OutboxUser[] = [];
    for (const user of users) {
      user.listed = false;
      if (user.firstRun === 0) continue;
      const channel = user.batchChannel;
      if (channel < 0) {
        if (user.collect(0)) others.push(user);
        continue;
      }
      jobs[jobCount * Job.Stride + Job.Channel] = channel;
      jobs[jobCount * Job.Stride + Job.FirstRun] = user.firstRun;
      batched[jobCount++] = user;
    }
    if (jobCount > 0) engine.io?.sendStaged(this.memory as ArrayBuffer, jobCount);
    for (let i = 0; i < jobCount; i++) {
      const user = batched[i] as OutboxUser;
      batched[i] = undefined;
      if (user.collect(jobs[i * Job.Stride + Job.Result])) others.push(user);
    }

    this.used = 0;
    this.runCount = 1;
    this.generation = ++lastGeneration;
    if (this.copies.size > 0) this.copies.clear();

    // Writing to a stream can run application code, which may send. So this comes last.
    for (const user of others) {
      try {
        user.writeBacklog();
      } catch (error) {
        throwLater(error);
      }
    }
  }

  private append(user: OutboxUser, start: number, stop: number, shared: number): void {
    const { runs } = this;
    const last = user.lastRun * Run.Stride;
    if (last !== 0 && runs[last + Run.Stop] === start && runs[last + Run.Shared] === shared) {
      runs[last + Run.Stop] = stop;
      return;
    }
    const run = this.runCount++;
    const at = run * Run.Stride;
    runs[at + Run.Start] = start;
    runs[at + Run.Stop] = stop;
    runs[at + Run.Next] = 0;
    runs[at + Run.Shared] = shared;
    user.lastRun = run;
    if (last !== 0) {
      runs[last + Run.Next] = run;
      return;
    }
    user.firstRun = run;
    if (user.listed) return;
    user.listed = true;
    if (this.users.push(user) === 1) this.onFirstOutput();
  }

  private staysShared(at: number): boolean {
    const { runs } = this;
    return runs[at + Run.Shared] !== 0 && runs[at + Run.Stop] - runs[at + Run.Start] >= MIN_SHARED;
  }

  /** Joins the private runs from `first` on into one chunk, and returns the run after them. */
  private movePrivateRuns(
    first: number,
    backlog: Backlog,
    skip: number,
    longLived: boolean,
  ): number {
    const { runs } = this;
    let size = -skip;
    let end = first;
    for (; end !== 0 && !this.staysShared(end); end = runs[end + Run.Next] * Run.Stride) {
      size += runs[end + Run.Stop] - runs[end + Run.Start];
    }
    const chunk = backlog.extend(size, longLived);
    let offset = chunk.length - size;
    for (let at = first; at !== end; at = runs[at + Run.Next] * Run.Stride) {
      const start = runs[at + Run.Start] + (at === first ? skip : 0);
      const run = new BufferView(this.memory, start, runs[at + Run.Stop] - start);
      chunk.set(run, offset);
      offset += run.length;
    }
    return end;
  }

  private sharedCopy(start: number, size: number, longLived: boolean): Buffer {
    const key = (start * Staging.Bytes + size) * 2 + Number(longLived);
    let copy = this.copies.get(key);
    if (!copy) {
      copy = allocate(size, longLived);
      copy.set(new BufferView(this.memory, start, size));
      this.copies.set(key, copy);
    }
    return copy;
  }
}
