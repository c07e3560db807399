// Publishes a server's calls as Node's TracingChannel `fleetws:rpc`. docs/reference/metrics.md
// describes it.
import { type Channel, channel } from 'node:diagnostics_channel';
import { isThenable } from './peer/handlers.js';
import type { CallTracer } from './peer/owner.js';

export interface CallTrace {
  readonly method: string;
  readonly params: unknown;
  readonly peer: unknown;
  result?: unknown;
  error?: unknown;
}

const EVENTS = ['start', 'end', 'error', 'asyncStart', 'asyncEnd'];
const [start, end, failure, asyncStart, asyncEnd] = EVENTS.map((event) =>
  channel(`tracing:fleetws:rpc:${event}`),
);

export const CALL_STARTS: Channel = start;
export const CALL_ENDS: Channel = asyncEnd;

function finish(trace: CallTrace): void {
  asyncStart.publish(trace);
  asyncEnd.publish(trace);
}

function fail(trace: CallTrace, error: unknown): never {
  trace.error = error;
  failure.publish(trace);
  throw error;
}

async function follow(trace: CallTrace, pending: PromiseLike<unknown>): Promise<unknown> {
  try {
    trace.result = await pending;
    return trace.result;
  } catch (error) {
    return fail(trace, error);
  } finally {
    finish(trace);
  }
}

/** Unlike `tracePromise`, it keeps a synchronous handler so, since that decides the order of replies. */
function traceRun(trace: CallTrace, run: () => unknown): unknown {
  let isPending = false;
  try {
    const result = run();
    isPending = isThenable(result);
    if (isPending) return follow(trace, result as PromiseLike<unknown>);
    trace.result = result;
    return result;
  } catch (error) {
    return fail(trace, error);
  } finally {
    end.publish(trace);
    if (!isPending) finish(trace);
  }
}

export const callTracer: CallTracer = {
  get isActive() {
    return (
      start.hasSubscribers ||
      end.hasSubscribers ||
      failure.hasSubscribers ||
      asyncStart.hasSubscribers ||
      asyncEnd.hasSubscribers
    );
  },
  trace({ name: method, params }, peer, run) {
    const trace = { method, params, peer };
    return start.runStores(trace, () => traceRun(trace, run));
  },
  onRefused(call, peer, error) {
    try {
      this.trace(call, peer, () => {
        throw error;
      });
    } catch {
      // The caller has the error already.
    }
  },
};
