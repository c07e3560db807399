import { Job, Layout, Run } from '../../engine/socket-io.js';
import { BufferView } from '../../util/bytes.js';
import { Io } from '../flags.js';
import type { Transport } from '../transport.js';
import { allocate, Backlog } from './backlog.js';

/** Below this size, a copy in each backlog takes less than a Buffer of its own to share. */
const MIN_SHARED = 48;

/** Tells the fillings of all stagings apart. */
let lastGeneration = 0;

/** One filling of an outbox: the bytes, each socket's list of runs in them, and the addon's jobs. */
export class Staging {
  readonly memory = Buffer.allocUnsafeSlow(Layout.Size).buffer as ArrayBuffer;
  readonly bytes: Buffer = new BufferView(this.memory, 0, Layout.Bytes);
  readonly jobs: Int32Array = new Int32Array(
    this.memory,
    Layout.JobsAt,
    Layout.MaxRuns * Job.Stride,
  );
  private readonly runs = new Int32Array(this.memory, Layout.RunsAt, Layout.MaxRuns * Run.Stride);
  used = 0;
  /** Run 0 is never used, so that it can end a list. */
  runCount = 1;
  generation: number = ++lastGeneration;
  /** The transports that have had runs, and later those that have jobs. The array keeps its room. */
  readonly listed: (Transport | undefined)[] = [];
  listedCount = 0;
  /** Shared runs that have been copied out in this generation, by position. */
  private readonly copies = new Map<number, Buffer>();

  hasRoom(size: number): boolean {
    return this.used + size <= Layout.Bytes && this.runCount < Layout.MaxRuns;
  }

  clear(): void {
    this.used = this.listedCount = 0;
    this.runCount = 1;
    this.generation = ++lastGeneration;
    if (this.copies.size > 0) this.copies.clear();
  }

  /** Adds bytes to a transport's list. True if they are the first of any transport. */
  append(transport: Transport, start: number, stop: number, shared: number): boolean {
    const { runs } = this;
    const last = transport.lastRun * Run.Stride;
    if (last !== 0 && runs[last + Run.Stop] === start && runs[last + Run.Shared] === shared) {
      runs[last + Run.Stop] = stop;
      return false;
    }
    const run = this.runCount++;
    const at = run * Run.Stride;
    runs[at + Run.Start] = start;
    runs[at + Run.Stop] = stop;
    runs[at + Run.Next] = 0;
    runs[at + Run.Shared] = shared;
    transport.lastRun = run;
    if (last !== 0) {
      runs[last + Run.Next] = run;
      return false;
    }
    transport.firstRun = run;
    if (transport.has(Io.Listed)) return false;
    transport.flags |= Io.Listed;
    this.listed[this.listedCount++] = transport;
    return this.listedCount === 1;
  }

  /** Moves a list of runs, less the first `skip` bytes, to its transport's backlog. */
  moveRuns(transport: Transport, firstRun: number, skip: number): void {
    const { runs } = this;
    const longLived = transport.has(Io.Blocked);
    transport.backlog ??= new Backlog();
    const { backlog } = transport;
    let toSkip = skip;
    for (let at = firstRun * Run.Stride; at !== 0; ) {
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
    const key = (start * Layout.Bytes + size) * 2 + Number(longLived);
    let copy = this.copies.get(key);
    if (!copy) {
      copy = allocate(size, longLived);
      copy.set(new BufferView(this.memory, start, size));
      this.copies.set(key, copy);
    }
    return copy;
  }
}
