import { performance, setTimeout } from '../../util/real-timers.js';
import { AdapterFault, adapterError } from '../faults.js';
import { topicChannel } from '../options.js';
import { isRedirection, ReplyError } from './resp/reader.js';
import type { Session } from './resp/session.js';
import { type Script, type ScriptText, UNKNOWN_FORMAT } from './scripts.js';

const RETRY_DELAY = 100;

/** Redis has run nothing, and may well do so soon. */
const PASSING_REFUSAL = /\b(READONLY|LOADING|BUSY|MASTERDOWN|NOREPLICAS)\b/;

/** A script has emptied a key of a slot that is moving, and was stopped when it used that again. */
const INTERRUPTION = /non local key/;

export const enum Outcome {
  /** The script has not run. */
  NotRun,
  /** It may have run: the connection broke, or it was interrupted. */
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
  /** Whether events go by sharded pub/sub. */
  readonly isSharded: boolean;
  /** The way to the keys of a topic's channel. Nothing while there is no connection. */
  sessionFor(channel: string): Session | undefined;
  /** Redis may have become a replica, or have lost the slot. */
  onMisdirected(): void;
  onFault(error: Error): void;
}

async function evaluate(
  session: Session,
  { sha, source }: ScriptText,
  parameters: (string | number)[],
): Promise<unknown> {
  try {
    return await session.call(['evalsha', sha, ...parameters]);
  } catch (error) {
    if (!(error as Error).message.startsWith('NOSCRIPT')) throw error;
    return session.call(['eval', source, ...parameters]);
  }
}

/** Runs scripts on the keys of a topic, and says how long a failed one is worth repeating. */
export class ScriptRunner {
  private isClosed = false;
  private pause: Promise<void> | undefined;

  constructor(
    private readonly host: ScriptHost,
    private readonly prefix: string,
    private readonly timeout: number,
  ) {}

  /** For a command that is given now. */
  deadline(): number {
    // It takes one `timeout` to notice a silent Redis, and the next connection gets another.
    return performance.now() + 2 * this.timeout;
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
    const channel = topicChannel(this.prefix, topic);
    const session = this.host.sessionFor(channel);
    if (!session) return this.unavailable(Outcome.NotRun, 'there is no connection');
    const keys = script.keys.map((key) => `${channel}:${key}`);
    const text = this.host.isSharded ? script.sharded : script.plain;
    try {
      return await evaluate(session, text, [keys.length, ...keys, ...args()]);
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

  /** Redis may quote the arguments of a command. */
  private classify(error: Error): ScriptFailure {
    if (!(error instanceof ReplyError))
      return this.unavailable(Outcome.Unknown, 'the connection broke');
    const [detail] = error.message.split(', with args');
    // ASK is not followed: a script runs only on its slot's owner, where the subscribers are.
    const isRedirected = this.host.isSharded && isRedirection(error);
    let failure: ScriptFailure;
    if (detail.startsWith(UNKNOWN_FORMAT)) {
      const text = `Redis holds a topic in format${detail.slice(UNKNOWN_FORMAT.length)}, which this release cannot read`;
      failure = new ScriptFailure(Outcome.Refused, adapterError(AdapterFault.Version, text));
    } else if (isRedirected || PASSING_REFUSAL.test(detail)) {
      failure = this.unavailable(Outcome.NotRun, detail);
    } else {
      const outcome = INTERRUPTION.test(detail) ? Outcome.Unknown : Outcome.Refused;
      failure = this.unavailable(outcome, detail);
    }
    if (isRedirected || detail.includes('READONLY')) this.host.onMisdirected();
    this.host.onFault(failure.error);
    return failure;
  }

  private unavailable(outcome: Outcome, reason: string): ScriptFailure {
    const text = `Redis did not serve a topic: ${reason}`;
    return new ScriptFailure(outcome, adapterError(AdapterFault.Unavailable, text));
  }
}
