import {
  type Append,
  type Erase,
  eventTypeOf,
  MIN_KEY_TTL,
  type Write,
} from '../../store/store.js';
import { uniqueTag } from '../../store/tag.js';
import { performance } from '../../util/real-timers.js';
import type { Done } from '../link.js';
import { Outcome, ScriptFailure, type ScriptRunner } from './script-runner.js';
import { FENCE_TTL, SCRIPTS, type Script } from './scripts.js';

/** A script holds up all of Redis while it runs. */
const MAX_BATCH = 128;
const MAX_BATCH_BYTES = 256 * 1024;

/** A script that is under way counts for this much, its payloads, and the topic's name so many times. */
const SCRIPT_OVERHEAD = 1536;
const NAMES_PER_SCRIPT = 7;

interface Waiting {
  readonly command: Write;
  readonly deadline: number;
  resolve(position: string | undefined): void;
  reject(error: Error): void;
}

function sizeOf(command: Write): number {
  return command.op === 'append' ? command.payload.length : 0;
}

/** Its commands are of one kind. */
function takeBatch(queue: Waiting[]): Waiting[] {
  let [count, bytes] = [0, 0];
  while (count < MAX_BATCH && bytes < MAX_BATCH_BYTES && count < queue.length) {
    const { command } = queue[count];
    if (command.op !== queue[0].command.op) break;
    bytes += sizeOf(command);
    count++;
  }
  return queue.splice(0, count);
}

function argsOfAppends(appends: Append[]): (string | number)[] {
  const { size = 0, bytes = 0, ttl = 0 } = appends[0].retention ?? {};
  const messages = appends.flatMap((append) => {
    const { key = '', latest = '', payload } = append;
    return [eventTypeOf(append), key, latest, payload];
  });
  return [size, bytes, ttl, Math.max(ttl, MIN_KEY_TTL), ...messages];
}

/**
 * Appends and erases in batches, with one under way for each topic. So a batch that has to be sent
 * again is not overtaken by the next.
 *
 * An attempt whose connection was given up may still reach Redis, behind later ones. So attempts are
 * numbered, and the next leaves its number in Redis as a fence, below which the script refuses.
 */
export class TopicWriter {
  private readonly queues = new Map<string, Waiting[]>();
  private readonly scripts: Record<Write['op'], Script>;
  private attempts = 0;
  /** The topics that need a fence, and until when. The earliest comes first. */
  private readonly unfenced = new Map<string, number>();

  constructor(private readonly runner: ScriptRunner) {
    const fence = `fence:${uniqueTag()}`;
    const fenced = (script: Script): Script => ({ ...script, keys: [...script.keys, fence] });
    this.scripts = { append: fenced(SCRIPTS.append), erase: fenced(SCRIPTS.erase) };
  }

  write(command: Write): Promise<string | undefined> {
    return new Promise((resolve, reject) => {
      const waiting = { command, deadline: this.runner.deadline(), resolve, reject };
      const queue = this.queues.get(command.topic);
      if (queue) return void queue.push(waiting);
      this.queues.set(command.topic, [waiting]);
      // What is published together then comes back together, and costs each member one write.
      Promise.resolve(command.topic).then(this.sendNext);
    });
  }

  private readonly sendNext = (topic: string, isRepeated = false): void => {
    const batch = takeBatch(this.queues.get(topic) as Waiting[]);
    if (batch.length === 0) return void this.queues.delete(topic);
    let size = SCRIPT_OVERHEAD + NAMES_PER_SCRIPT * topic.length;
    for (const { command } of batch) size += sizeOf(command);
    this.runner.admit(topic, batch[0].deadline, size, (done) => this.send(batch, isRepeated, done));
  };

  private async send(batch: Waiting[], isRepeated: boolean, done: Done): Promise<void> {
    const { op, topic } = batch[0].command;
    const call = { script: this.scripts[op], topic, args: () => this.argsOf(batch) };
    const result = await this.runner.attempt(call, isRepeated);
    done();
    if (result instanceof ScriptFailure) return this.onFailure(topic, batch, result);
    this.unfenced.delete(topic);
    for (const [index, { resolve }] of batch.entries()) resolve((result as string[])[index]);
    this.sendNext(topic);
  }

  private onFailure(topic: string, batch: Waiting[], failure: ScriptFailure): void {
    const isUnknown = failure.outcome === Outcome.Unknown;
    if (isUnknown) this.requireFence(topic);
    const again = batch.filter(({ command, deadline, reject }) => {
      // Only a key makes it safe to repeat what may have been published.
      const isSafe = !isUnknown || command.op === 'erase' || command.key !== undefined;
      if (isSafe && this.runner.mayRepeat(failure, deadline)) return true;
      reject(failure.error);
      return false;
    });
    this.queues.get(topic)?.unshift(...again);
    if (again.length === 0) this.sendNext(topic);
    else this.runner.retryLater(topic, again[0].deadline, () => this.sendNext(topic, true));
  }

  private requireFence(topic: string): void {
    const now = performance.now();
    for (const [other, until] of this.unfenced) {
      if (until > now) break;
      this.unfenced.delete(other);
    }
    this.unfenced.delete(topic);
    this.unfenced.set(topic, now + FENCE_TTL);
  }

  private argsOf(batch: Waiting[]): (string | number)[] {
    const commands = batch.map(({ command }) => command);
    const [{ op, topic }] = commands;
    const rest =
      op === 'append'
        ? argsOfAppends(commands as Append[])
        : (commands as Erase[]).map(({ position = '' }) => position);
    return [++this.attempts, this.unfenced.has(topic) ? 'fence' : '', ...rest];
  }
}
