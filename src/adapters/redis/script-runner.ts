import { MAX_LARGE_READS } from '../../store/store.js';
import { uniqueTag } from '../../store/tag.js';
import { performance } from '../../util/real-timers.js';
import { Semaphore } from '../../util/semaphore.js';
import { AdapterFault, adapterError } from '../faults.js';
import type { Done } from '../link.js';
import { topicChannel } from '../options.js';
import { SendQueue } from '../send-queue.js';
import type { RespClient } from './resp/client.js';
import { isRedirection, ReplyError } from './resp/reader.js';
import { RetryQueue } from './retry-queue.js';
import { INSTANCE_CHECK, type Script, type ScriptText, UNKNOWN_FORMAT } from './scripts.js';
import { slotOf } from './sharded/slot.js';

/** Redis has run nothing, and may well do so soon. */
const PASSING_REFUSAL = /\b(READONLY|LOADING|BUSY|MASTERDOWN|NOREPLICAS)\b/;

/** A script has emptied a key of a slot that is moving, and was stopped when it used that again. */
const INTERRUPTION = /non local key/;

const NO_INSTANCE =
  'Topics cannot notice a failover or a restart of Redis, because "INFO replication" gives their scripts no master_replid. Messages that one loses may give no gap';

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
    private readonly text: string,
    private readonly code: AdapterFault = AdapterFault.Unavailable,
  ) {}

  /** Made when asked for, since a stack costs more than the rest of a waiting command. */
  get error(): Error {
    return adapterError(this.code, this.text);
  }
}

export interface ScriptHost {
  /** Whether events go by sharded pub/sub. */
  readonly isSharded: boolean;
  /** The way to the keys of a slot, which is 0 outside a Cluster. Nothing while there is no connection. */
  sessionFor(slot: number): RespClient | undefined;
  /** Redis may have become a replica, or have lost the slot. */
  onMisdirected(): void;
  onFault(error: Error): void;
}

export interface ScriptCall {
  readonly script: Script;
  readonly topic: string;
  /** Asked anew for each attempt. */
  args(): (string | number)[];
  /** Its reply may be large. Redis counts a reply towards `maxmemory` until it has been read. */
  readonly isLarge?: boolean;
}

async function evaluate(
  session: RespClient,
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

/** What is under way on one connection. Each has its own, so that a primary that stalls holds up no other. */
class Traffic {
  readonly appends = new SendQueue(
    Number.POSITIVE_INFINITY,
    () => true,
    () => {},
  );
  readonly largeReads = new Semaphore(MAX_LARGE_READS);
  isChecked = false;
}

/** Runs scripts on the keys of a topic, and says how long a failed one is worth repeating. */
export class ScriptRunner {
  private isClosed = false;
  private readonly retries = new RetryQueue((slot) => this.host.sessionFor(slot));
  private readonly traffic = new WeakMap<RespClient, Traffic>();
  private hasWarned = false;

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
    return outcome !== Outcome.Refused && this.mayWait(deadline);
  }

  /** Calls back when the next attempt is due. */
  retryLater(topic: string, deadline: number, retry: () => void): void {
    this.retries.add(this.slotOf(topic), deadline, retry);
  }

  /**
   * Calls `start` when the topic's connection has room for an append of `size` bytes, or there is no
   * more time to wait for a connection. Until then, the append takes far less memory.
   */
  admit(topic: string, deadline: number, size: number, start: (done: Done) => void): void {
    const session = this.host.sessionFor(this.slotOf(topic));
    if (session) this.trafficOf(session).appends.push(size, start);
    else if (!this.mayWait(deadline)) start(() => {});
    else this.retryLater(topic, deadline, () => this.admit(topic, deadline, size, start));
  }

  /** Resolves with the script's result, or with a `ScriptFailure`. */
  async attempt(call: ScriptCall, isRepeated: boolean): Promise<unknown> {
    const channel = topicChannel(this.prefix, call.topic);
    const session = this.host.sessionFor(this.slotOf(call.topic));
    if (!session) return this.unavailable(Outcome.NotRun, 'there is no connection');
    const traffic = this.trafficOf(session);
    const keys = call.script.keys.map((key) => `${channel}:${key}`);
    const text = this.host.isSharded ? call.script.sharded : call.script.plain;
    // Each attempt needs a tag of its own, since a lost history may have used the last one.
    const send = (): Promise<unknown> =>
      evaluate(session, text, [keys.length, ...keys, ...call.args(), uniqueTag(), Date.now()]);
    try {
      const result = await (call.isLarge ? traffic.largeReads.run(send) : send());
      if (isRepeated) this.retries.refusing.delete(session);
      if (!traffic.isChecked) this.checkInstance(session, keys[0]);
      traffic.isChecked = true;
      return result;
    } catch (error) {
      const failure = this.classify(error as Error);
      if (failure.outcome === Outcome.NotRun) this.retries.refusing.add(session);
      return failure;
    }
  }

  /** For a script that may run twice. Rejects when it is refused, or the time is up. */
  async run(call: ScriptCall): Promise<unknown> {
    const deadline = this.deadline();
    for (let isRepeated = false; ; isRepeated = true) {
      const result = await this.attempt(call, isRepeated);
      if (!(result instanceof ScriptFailure)) return result;
      if (!this.mayRepeat(result, deadline)) throw result.error;
      await new Promise<void>((resolve) => this.retryLater(call.topic, deadline, resolve));
    }
  }

  close(): void {
    this.isClosed = true;
    this.retries.wakeAll();
  }

  private mayWait(deadline: number): boolean {
    return !this.isClosed && performance.now() < deadline;
  }

  private slotOf(topic: string): number {
    return this.host.isSharded ? slotOf(topicChannel(this.prefix, topic)) : 0;
  }

  private trafficOf(session: RespClient): Traffic {
    let traffic = this.traffic.get(session);
    if (!traffic) {
      traffic = new Traffic();
      this.traffic.set(session, traffic);
    }
    return traffic;
  }

  /** `key` leads it through any proxy to the Redis that has just served a topic. */
  private async checkInstance(session: RespClient, key: string): Promise<void> {
    const found = await session.call(['eval', INSTANCE_CHECK, 1, key]).catch(() => undefined);
    if (found !== 0 || this.hasWarned) return;
    this.hasWarned = true;
    this.host.onFault(adapterError(AdapterFault.Setup, NO_INSTANCE));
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
      failure = new ScriptFailure(Outcome.Refused, text, AdapterFault.Version);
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
    return new ScriptFailure(outcome, `Redis did not serve a topic: ${reason}`);
  }
}
