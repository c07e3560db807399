import { codedError } from '../../util/coded-error.js';
import { Fifo } from '../../util/fifo.js';
import { CACHED_FAULTS, fault, RpcError } from '../errors.js';
import { type DecodedSize, sizeOfData } from '../wire/decoded-size.js';
import type { EncodedMessage } from '../wire/link.js';
import { BUILT_IN, type Call, type ChannelName, type Id, type Reply } from '../wire/messages.js';
import { keyOf } from '../wire/number-literal.js';
import type { CallAccount } from './call-budget.js';
import { Context } from './context.js';
import { admit, type Endpoint, type Handler, isThenable } from './handlers.js';
import { encodeLazy, isGenerator, isLazy, LAZY_RESULT, lazyResultError } from './lazy-result.js';
import { runInOrder } from './ordered-calls.js';
import type { SessionOwner, SessionSettings } from './owner.js';

/** What a job takes beside its message: its context, its signal, and the reason for an abort. */
const JOB_COST = 2048;

/** The replies to a batch, which go out together. */
export class ReplyBatch {
  replies: EncodedMessage[] = [];
  /** What the replies take on the wire, and in memory. */
  length = 0;
  cost = 0;
  /** The replies that are still to come, and one more while the batch is being read. */
  missing = 1;
}

/** What a dispatcher needs of its session. */
interface DispatcherSession {
  readonly settings: SessionSettings;
  readonly owner: Pick<
    SessionOwner,
    'closedBacklog' | 'drain' | 'endpointOf' | 'refusalOf' | 'report'
  >;
  /** Set when the session has ended. */
  readonly error: Error | undefined;
  readonly account: CallAccount | undefined;
  readonly streams: { accept(job: Job, endpoint: Endpoint): unknown };
  evict(): void;
  answer(data: EncodedMessage): void;
  join(messages: EncodedMessage[]): EncodedMessage;
  isClosedLocally(endpoint: Endpoint | undefined): boolean;
}

export interface Job {
  readonly call: Call;
  readonly endpoint: Endpoint | undefined;
  readonly context: Context;
  readonly batch: ReplyBatch | undefined;
  readonly size: DecodedSize;
}

/** A notification that only listeners will hear. Like any event, it does not wait for calls. */
function isEvent({ call, endpoint }: Job): boolean {
  return (
    call.id === undefined && endpoint?.onEvent !== undefined && !endpoint.methods.has(call.name)
  );
}

/** Runs one connection's incoming calls, in order and within its limits, and answers them. */
export class Dispatcher {
  readonly #session: DispatcherSession;
  readonly #waiting = new Fifo<Job>();
  /** The jobs that wait or run. Those that finish at once never get here. */
  readonly #unfinished = new Set<Job>();
  readonly #byId = new Map<unknown, Job>();
  /** The unfinished jobs that are to be answered. A peer may give several the same id. */
  #unanswered = 0;
  /** The size of unfinished jobs, and of replies that wait for the rest of their batch. */
  #bytes = 0;
  #droppedAny = false;
  #onProgress: (() => void) | undefined;

  constructor(session: DispatcherSession) {
    this.#session = session;
  }

  get isAnswering(): boolean {
    return this.#unanswered > 0;
  }

  get #running(): number {
    return this.#unfinished.size - this.#waiting.size;
  }

  /** Resolves when the jobs that wait or run now have finished. Only the latest wait is kept. */
  whenFinished(): Promise<void> {
    const jobs = [...this.#unfinished];
    return new Promise((resolve) => {
      this.#onProgress = () => {
        while (jobs.length > 0 && !this.#unfinished.has(jobs[jobs.length - 1])) jobs.pop();
        if (jobs.length === 0) resolve();
      };
      this.#onProgress();
    });
  }

  accept(call: Call, size: DecodedSize, batch: ReplyBatch | undefined): void {
    const { maxCalls, maxWaitingCalls, maxCallBytes } = this.#session.settings;
    const { account } = this.#session;
    const endpoint = this.#session.owner.endpointOf(call.channel);
    const job = { call, endpoint, context: new Context(endpoint?.peer), batch, size };
    if (batch && call.id !== undefined) batch.missing++;

    const others = this.#bytes - (size.jobs > 0 ? size.length : 0);
    const refusal = this.#session.owner.refusalOf?.(call);
    if (call.name === BUILT_IN.cancel) this.#cancel(job);
    else if (refusal) this.#turnAway(job, refusal);
    else if (isEvent(job)) this.#run(job);
    else if (others >= maxCallBytes) this.#refuse(job, 'maxCallBytes');
    else if (account?.admit(JOB_COST, size) === false) this.#refuse(job, 'maxCallMemory');
    // A listener may have closed it, on hearing that another peer was closed to make room.
    else if (this.#session.error) this.#fail(job, CACHED_FAULTS.cancelled);
    // Streams have a limit of their own, and their data may follow at once.
    else if (call.name === BUILT_IN.openStream) this.#run(job);
    else if (this.#waiting.size === 0 && this.#unfinished.size < maxCalls) this.#run(job);
    // One renewal may run beyond the limit, or slow calls would make a login expire.
    else if (call.name === BUILT_IN.renew && this.#running <= maxCalls) this.#run(job);
    else if (this.#waiting.size >= maxWaitingCalls) this.#refuse(job, 'maxWaitingCalls');
    else this.#waiting.push(this.#track(job));
  }

  /** Answers a message that is not going to be run. */
  reject(id: Id, error: RpcError, batch: ReplyBatch | undefined): void {
    if (batch) batch.missing++;
    this.#sendFault(id, error, batch);
  }

  /** Counts one missing part of a batch as done, and sends the batch after the last. */
  advance(batch: ReplyBatch): void {
    if (--batch.missing > 0 || batch.replies.length === 0) return;
    try {
      this.#session.answer(this.#session.join(this.#takeReplies(batch)));
    } catch (error) {
      this.#session.owner.report(error, undefined, undefined);
    }
  }

  /** Refuses the calls that wait, since the server needs their memory. */
  dropWaiting(): void {
    if (this.#waiting.size === 0) return;
    const refusal = fault('limit', 'maxCallMemory');
    for (let job = this.#nextWaiting(); job; job = this.#nextWaiting()) {
      this.#refuse(job, 'maxCallMemory', refusal);
    }
    this.#onProgress?.();
  }

  abort(reason: Error, matches: (channel: ChannelName) => boolean): void {
    for (const { call, context } of this.#unfinished) {
      if (matches(call.channel)) context.abort(reason);
    }
  }

  /**
   * Of what waits when the connection closes, keeps the notifications of a peer that left by
   * itself. Closed connections share one connection's limits, or reconnecting would get round them.
   */
  onClose(): void {
    const { settings, owner } = this.#session;
    const { closedBacklog } = owner;
    let refuse: (() => void) | undefined;
    for (const { batch } of this.#unfinished) if (batch) this.#takeReplies(batch);
    for (let left = this.#waiting.size; left > 0; left--) {
      const job = this.#waiting.shift() as Job;
      this.#untrack(job);
      if (this.#isUnwanted(job)) continue;
      const limit = closedBacklog.add(job.size.length, settings);
      if (limit) refuse ??= () => this.#refuse(job, limit);
      else this.#waiting.push(this.#track(job));
    }
    refuse?.();
  }

  /** For a job that has been aborted: only a notification whose sender has left is still to run. */
  #isUnwanted({ call, endpoint }: Job): boolean {
    return call.id !== undefined || this.#session.isClosedLocally(endpoint);
  }

  #cancel(job: Job): void {
    const { params } = job.call;
    if (Array.isArray(params)) this.#byId.get(params[0])?.context.abort(fault('cancelled'));
    this.#succeed(job, undefined);
  }

  #turnAway(job: Job, refusal: RpcError): void {
    const { tracer } = this.#session.settings;
    if (tracer?.isActive) tracer.onRefused(job.call, job.context.peer, refusal);
    this.#fail(job, refusal);
  }

  #refuse(job: Job, limit: string, refusal = fault('limit', limit)): void {
    const { call, context } = job;
    this.#turnAway(job, refusal);
    // Nobody else hears of a lost notification. Once is enough, since a peer can cause it.
    if (call.id !== undefined || this.#droppedAny) return;
    this.#droppedAny = true;
    const error = codedError('FLEETWS_ERR_QUEUE_FULL', `Notifications were dropped at "${limit}"`);
    this.#session.owner.report(error, context.peer, undefined);
  }

  #track(job: Job): Job {
    this.#unfinished.add(job);
    if (job.size.jobs++ === 0) this.#bytes += job.size.length;
    this.#session.account?.add(JOB_COST, job.size);
    if (job.call.id === undefined) return job;
    this.#byId.set(keyOf(job.call.id), job);
    this.#unanswered++;
    return job;
  }

  #untrack(job: Job): void {
    this.#unfinished.delete(job);
    if (--job.size.jobs === 0) this.#bytes -= job.size.length;
    this.#session.account?.remove(JOB_COST, job.size);
    if (job.call.id === undefined) return;
    const key = keyOf(job.call.id);
    if (this.#byId.get(key) === job) this.#byId.delete(key);
    this.#unanswered--;
  }

  #nextWaiting(): Job | undefined {
    const job = this.#waiting.shift();
    if (!job) return undefined;
    this.#untrack(job);
    if (this.#session.error) this.#session.owner.closedBacklog.remove(job.size.length);
    return job;
  }

  #run(job: Job): void {
    let result: unknown;
    try {
      result = this.#session.settings.tracer?.isActive ? this.#trace(job) : this.#invoke(job);
      if (isThenable(result)) return void this.#await(job, result);
    } catch (error) {
      return void this.#fail(job, error);
    }
    this.#succeed(job, result);
  }

  #trace(job: Job): unknown {
    return this.#session.settings.tracer?.trace(job.call, job.context.peer, () =>
      this.#invoke(job),
    );
  }

  #invoke(job: Job): unknown {
    const { call, endpoint, context } = job;
    if (!endpoint) throw fault('methodNotFound', 'No such channel');
    if (call.name === BUILT_IN.openStream) {
      return this.#session.streams.accept(job, endpoint);
    }
    const handler = endpoint.methods.get(call.name);
    if (handler) {
      if (call.key !== undefined) context.key = endpoint.scopeKey?.(call.key);
      if (!handler.ordered) return this.#handle(job, handler, endpoint);
      return runInOrder(endpoint, () => this.#handle(job, handler, endpoint));
    }
    if (call.id !== undefined) throw fault('methodNotFound');
    return endpoint.onEvent?.(call.name, call.params);
  }

  #handle(job: Job, handler: Handler, endpoint: Endpoint): unknown {
    const { call, context } = job;
    const { run } = handler;
    return admit(handler, endpoint, call.params, (params) => {
      // It may have waited for its turn, or for its validator.
      if (context.aborted && this.#isUnwanted(job)) throw CACHED_FAULTS.cancelled;
      return run(params, context);
    });
  }

  async #await(job: Job, pending: PromiseLike<unknown>): Promise<void> {
    this.#track(job);
    try {
      this.#succeed(job, await pending);
    } catch (error) {
      this.#fail(job, error);
    }
    this.#untrack(job);

    const { maxCalls } = this.#session.settings;
    while (this.#running < maxCalls) {
      const next = this.#nextWaiting();
      if (!next) break;
      if (next.context.aborted && this.#isUnwanted(next)) this.#fail(next, CACHED_FAULTS.cancelled);
      else this.#run(next);
    }
    this.#onProgress?.();
  }

  #succeed(job: Job, result: unknown): void {
    const { id } = job.call;
    if (id !== undefined) this.#reply(job, { kind: 'result', id, result });
    else if (isGenerator(result)) this.#refuseLazy(job);
  }

  #refuseLazy(job: Job): void {
    this.#session.owner.report(lazyResultError(), job.context.peer, job.call.name);
    this.#fail(job, fault('internal', LAZY_RESULT));
  }

  #fail(job: Job, thrown: unknown): void {
    const { id } = job.call;
    const error = thrown instanceof RpcError ? thrown : this.#conceal(job, thrown);
    if (id === undefined) return;
    if (!this.#session.owner.drain?.withholds(job.call, error)) {
      this.#reply(job, { kind: 'failure', id, error });
    } else if (job.batch) this.advance(job.batch);
  }

  /** Reports an exception here, and gives what the peer is told instead. */
  #conceal({ call, context }: Job, thrown: unknown): RpcError {
    const { owner } = this.#session;
    // A handler that outlives its server is bound to fail. A true fault shows on the next server.
    if (context.explains(thrown) || owner.drain?.hasPassedOn(call)) return fault('cancelled');
    owner.report(thrown, context.peer, call.name);
    return fault('internal');
  }

  #reply(job: Job, reply: Reply): void {
    const { dialect } = this.#session.settings;
    let data: EncodedMessage | undefined;
    try {
      const lazy = reply.kind === 'result' && isLazy(reply.result);
      data = lazy ? encodeLazy(dialect, reply.id, reply.result) : dialect.encode(reply);
    } catch (thrown) {
      return void this.#sendFault(reply.id, this.#conceal(job, thrown), job.batch);
    }
    if (data === undefined) this.#refuseLazy(job);
    else this.#deliver(data, job.batch);
  }

  /** For the library's own errors, which only a faulty codec fails to encode. */
  #sendFault(id: Id, error: RpcError, batch: ReplyBatch | undefined): void {
    try {
      this.#deliver(this.#session.settings.dialect.encode({ kind: 'failure', id, error }), batch);
    } catch (thrown) {
      this.#session.owner.report(thrown, undefined, undefined);
      if (batch) this.advance(batch);
    }
  }

  #deliver(data: EncodedMessage, batch: ReplyBatch | undefined): void {
    if (!batch) return void this.#session.answer(data);
    const { account } = this.#session;
    const cost = account ? sizeOfData(data) : 0;
    // A refusal would say that the call has not run. A small reply takes less than its job did.
    const isKept = batch.missing > 1 && cost > JOB_COST && !this.#session.error;
    if (isKept && !account?.admit(cost)) this.#session.evict();
    if (!this.#session.error) {
      batch.replies.push(data);
      batch.length += data.length;
      batch.cost += cost;
      this.#bytes += data.length;
      account?.add(cost);
    }
    this.advance(batch);
  }

  #takeReplies(batch: ReplyBatch): EncodedMessage[] {
    const { replies } = batch;
    this.#bytes -= batch.length;
    this.#session.account?.remove(batch.cost);
    batch.replies = [];
    batch.length = batch.cost = 0;
    return replies;
  }
}
