import type { Redis } from 'ioredis';
import { performance, setTimeout } from '../../util/real-timers.js';
import { AdapterFault, adapterError } from '../faults.js';
import { topicChannel } from '../options.js';
import { type Script, UNKNOWN_FORMAT } from './scripts.js';

const RETRY_DELAY = 100;

/** Redis has run nothing, and may well do so soon. */
const PASSING_REFUSAL = /\b(READONLY|LOADING|BUSY|MASTERDOWN|NOREPLICAS)\b/;

export const enum Outcome {
  /** The script has not run. */
  NotRun,
  /** The connection broke, before or after it ran. */
  Unknown,
  Refused,
}

export class ScriptFailure {
  constructor(
    readonly outcome: Outcome,
    readonly error: Error,
  ) {}
}

export interface ScriptHost {
  /** Nothing while there is no connection. */
  client(): Redis | undefined;
  /** Redis has refused to write, perhaps because it has become a replica. */
  onReadOnly(): void;
  onFault(error: Error): void;
}

async function evaluate(
  client: Redis,
  { sha, source }: Script,
  parameters: (string | number)[],
): Promise<unknown> {
  try {
    return await client.call('evalsha', [sha, ...parameters]);
  } catch (error) {
    if (!(error as Error).message.startsWith('NOSCRIPT')) throw error;
    return client.call('eval', [source, ...parameters]);
  }
}

/** Runs scripts on the keys of a topic, and says how long a failed one is worth repeating. */
export class ScriptRunner {
  private isClosed = false;
  private pause: Promise<void> | undefined;

  /** `patience` is in milliseconds. */
  constructor(
    private readonly host: ScriptHost,
    private readonly prefix: string,
    private readonly patience: number,
  ) {}

  /** For a command that is given now. */
  deadline(): number {
    return performance.now() + this.patience;
  }

  mayRepeat({ outcome }: ScriptFailure, deadline: number): boolean {
    return outcome !== Outcome.Refused && !this.isClosed && performance.now() < deadline;
  }

  /** The wait before the next attempt. */
  wait(): Promise<void> {
    this.pause ??= new Promise<void>((resolve) => setTimeout(resolve, RETRY_DELAY)).then(() => {
      this.pause = undefined;
    });
    return this.pause;
  }

  /** Resolves with the script's result, or with a `ScriptFailure`. */
  async attempt(script: Script, topic: string, args: () => (string | number)[]): Promise<unknown> {
    const client = this.host.client();
    if (!client) return this.unavailable(Outcome.NotRun, 'there is no connection');
    const keys = script.keys.map((key) => `${topicChannel(this.prefix, topic)}:${key}`);
    try {
      return await evaluate(client, script, [keys.length, ...keys, ...args()]);
    } catch (error) {
      return this.classify(error as Error);
    }
  }

  /** For a script that may run twice. Rejects when it is refused, or the time is up. */
  async run(script: Script, topic: string, args: () => (string | number)[]): Promise<unknown> {
    for (const deadline = this.deadline(); ; await this.wait()) {
      const result = await this.attempt(script, topic, args);
      if (!(result instanceof ScriptFailure)) return result;
      if (!this.mayRepeat(result, deadline)) throw result.error;
    }
  }

  close(): void {
    this.isClosed = true;
  }

  /** The client's own errors carry the arguments of commands, and Redis may quote them as well. */
  private classify({ name, message }: Error): ScriptFailure {
    if (name !== 'ReplyError') return this.unavailable(Outcome.Unknown, 'the connection broke');
    const [detail] = message.split(', with args');
    let failure: ScriptFailure;
    if (detail.startsWith(UNKNOWN_FORMAT)) {
      const text = `Redis holds a topic in format${detail.slice(UNKNOWN_FORMAT.length)}, which this release cannot read`;
      failure = new ScriptFailure(Outcome.Refused, adapterError(AdapterFault.Version, text));
    } else {
      const outcome = PASSING_REFUSAL.test(detail) ? Outcome.NotRun : Outcome.Refused;
      failure = this.unavailable(outcome, detail);
    }
    if (detail.includes('READONLY')) this.host.onReadOnly();
    this.host.onFault(failure.error);
    return failure;
  }

  private unavailable(outcome: Outcome, reason: string): ScriptFailure {
    const text = `Redis did not serve a topic: ${reason}`;
    return new ScriptFailure(outcome, adapterError(AdapterFault.Unavailable, text));
  }
}
