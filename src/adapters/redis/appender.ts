import { formatEvent } from '../../store/format.js';
import { type Append, EventType, MIN_KEY_TTL } from '../../store/store.js';
import { uniqueTag } from '../../store/tag.js';
import { topicChannel } from '../options.js';
import { Outcome, ScriptFailure, type ScriptRunner } from './script-runner.js';
import { SCRIPTS } from './scripts.js';

/** A script holds up all of Redis while it runs. */
const MAX_BATCH = 128;
const MAX_BATCH_BYTES = 256 * 1024;

interface Waiting {
  readonly command: Append;
  readonly deadline: number;
  resolve(position: string): void;
  reject(error: Error): void;
}

function takeBatch(queue: Waiting[]): Waiting[] {
  let [count, bytes] = [0, 0];
  while (count < Math.min(queue.length, MAX_BATCH) && bytes < MAX_BATCH_BYTES) {
    bytes += queue[count++].command.payload.length;
  }
  return queue.splice(0, count);
}

/**
 * Appends in batches, with one under way for each topic. So a batch that has to be sent again is
 * not overtaken by the next.
 */
export class Appender {
  private readonly queues = new Map<string, Waiting[]>();

  constructor(
    private readonly runner: ScriptRunner,
    private readonly prefix: string,
  ) {}

  append(command: Append): Promise<string> {
    return new Promise((resolve, reject) => {
      const waiting = { command, deadline: this.runner.deadline(), resolve, reject };
      const queue = this.queues.get(command.topic);
      if (queue) queue.push(waiting);
      else this.drain(command.topic, [waiting]);
    });
  }

  private async drain(topic: string, queue: Waiting[]): Promise<void> {
    this.queues.set(topic, queue);
    // What is published together then comes back together, and costs each member one write.
    await Promise.resolve();
    while (queue.length > 0) {
      const batch = takeBatch(queue);
      const result = await this.runner.attempt(SCRIPTS.append, topic, () => this.argsOf(batch));
      if (!(result instanceof ScriptFailure)) {
        for (const [index, { resolve }] of batch.entries()) resolve((result as string[])[index]);
        continue;
      }
      const again = batch.filter(({ command, deadline, reject }) => {
        // Only a key makes it safe to repeat what may have been published.
        const isSafe = command.key !== undefined || result.outcome !== Outcome.Unknown;
        if (isSafe && this.runner.mayRepeat(result, deadline)) return true;
        reject(result.error);
        return false;
      });
      queue.unshift(...again);
      if (again.length > 0) await this.runner.wait();
    }
    this.queues.delete(topic);
  }

  /** Each attempt needs a tag of its own, since a lost history may have used the last one. */
  private argsOf(batch: Waiting[]): (string | number)[] {
    const { topic, retention } = batch[0].command;
    const { size = 0, bytes = 0, ttl = 0 } = retention ?? {};
    const type = retention ? EventType.Entry : EventType.Message;
    return [
      uniqueTag(),
      topicChannel(this.prefix, topic),
      formatEvent({ type, topic, body: '' }),
      size,
      bytes,
      ttl,
      Math.max(ttl, MIN_KEY_TTL),
      ...batch.flatMap(({ command }) => [command.key ?? '', command.payload]),
    ];
  }
}
