import {
  type Command,
  HEAD_GRACE,
  isLargeRead,
  type Page,
  type PresenceResult,
  type Read,
  type ReadResult,
  type ResultOf,
  type Store,
  type UpdatePresence,
} from '../../store/store.js';
import type { ScriptRunner } from './script-runner.js';
import { SCRIPTS } from './scripts.js';
import { TopicWriter } from './topic-writer.js';

/** Keeps topics in Redis. */
export class RedisStore implements Store {
  /** A read takes eight commands. */
  readonly headRenewal = 90_000;
  private readonly writer: TopicWriter;

  constructor(
    private readonly runner: ScriptRunner,
    readonly maxMessageBytes: number,
  ) {
    this.writer = new TopicWriter(runner);
  }

  execute<Given extends Command>(command: Given): Promise<ResultOf<Given>> {
    return this.run(command) as Promise<ResultOf<Given>>;
  }

  private run(command: Command): Promise<unknown> {
    switch (command.op) {
      case 'append':
      case 'erase':
        return this.writer.write(command);
      case 'read':
        return this.read(command);
      case 'page': {
        const { retention, from, upTo, bytes } = command;
        return this.evaluate(command, () => [retention.ttl, from, upTo, bytes]);
      }
      case 'presence':
        return this.updatePresence(command);
    }
  }

  private evaluate(
    command: Read | Page | UpdatePresence,
    args: () => (string | number)[],
  ): Promise<unknown> {
    const { op, topic } = command;
    return this.runner.run({ script: SCRIPTS[op], topic, args, isLarge: isLargeRead(command) });
  }

  private async read(command: Read): Promise<ReadResult> {
    const lifetime = command.keep ? command.retention.ttl + this.headRenewal + HEAD_GRACE : 0;
    const result = await this.evaluate(command, () => [lifetime]);
    const [head, time, erasure] = result as [string, number, string];
    return { head, time, erasure: erasure || undefined };
  }

  private async updatePresence(command: UpdatePresence): Promise<PresenceResult> {
    const { holder, base, revision, changes, snapshot, isRenewal } = command;
    const mode = snapshot ? 'snapshot' : isRenewal ? 'renewal' : '';
    const args = (): string[] => [holder, base, revision, mode, ...changes.flat()];
    const result = await this.evaluate(command, args);
    const [accepted, epoch, version, lines] = result as [number, string, number, string[]];
    return { accepted: accepted === 1, epoch, version, lines };
  }
}
