import { formatEvent } from '../../store/format.js';
import {
  type Command,
  EventType,
  type Page,
  type PresenceResult,
  type Range,
  type Read,
  type ReadResult,
  type ResultOf,
  type Store,
  type UpdatePresence,
} from '../../store/store.js';
import { uniqueTag } from '../../store/tag.js';
import { topicChannel } from '../options.js';
import { Appender } from './appender.js';
import type { ScriptRunner } from './script-runner.js';
import { SCRIPTS } from './scripts.js';

/** Keeps topics in Redis. */
export class RedisStore implements Store {
  private readonly appender: Appender;

  constructor(
    private readonly runner: ScriptRunner,
    private readonly prefix: string,
  ) {
    this.appender = new Appender(runner, prefix);
  }

  execute<Given extends Command>(command: Given): Promise<ResultOf<Given>> {
    return this.run(command) as Promise<ResultOf<Given>>;
  }

  private run(command: Command): Promise<ResultOf<Command>> {
    switch (command.op) {
      case 'append':
        return this.appender.append(command);
      case 'read':
        return this.read(command);
      case 'range':
        return this.range(command);
      case 'page':
        return this.page(command);
      case 'presence':
        return this.updatePresence(command);
    }
  }

  private page({ topic, retention, from, upTo, bytes }: Page): Promise<string[]> {
    const args = (): number[] => [retention.ttl, from, upTo, bytes];
    return this.runner.run(SCRIPTS.page, topic, args) as Promise<string[]>;
  }

  private async read({ topic, retention, after = '', keep }: Read): Promise<ReadResult> {
    const args = (): (string | number)[] => [uniqueTag(), retention.ttl, after, keep ? 'keep' : ''];
    const result = await this.runner.run(SCRIPTS.read, topic, args);
    const [head, time, entries] = result as [string, number, string[]];
    return { head, time, entries };
  }

  private async range({ topic, retention, upTo, count }: Range): Promise<string[]> {
    const args = (): number[] => [retention.ttl, upTo, count];
    return (await this.runner.run(SCRIPTS.range, topic, args)) as string[];
  }

  private async updatePresence(command: UpdatePresence): Promise<PresenceResult> {
    const { topic, holder, base, revision, changes, snapshot } = command;
    const result = await this.runner.run(SCRIPTS.presence, topic, () => [
      uniqueTag(),
      topicChannel(this.prefix, topic),
      formatEvent({ type: EventType.Presence, topic, body: '' }),
      holder,
      base,
      revision,
      snapshot ? 'snapshot' : '',
      ...changes.flat(),
    ]);
    const [accepted, epoch, version, lines] = result as [number, string, number, string[]];
    return { accepted: accepted === 1, epoch, version, lines };
  }
}
