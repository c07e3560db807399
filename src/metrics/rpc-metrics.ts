import { CALL_ENDS, CALL_STARTS, type CallTrace } from '../rpc/call-tracer.js';
import { FAULTS, RpcError } from '../rpc/errors.js';
import type { Membership } from '../rpc/server/membership.js';
import type { NamespaceRegistry } from '../rpc/server/namespace-registry.js';
import { RpcPeer } from '../rpc/server/peer.js';
import type { TopicCounts } from '../rpc/topics/host.js';
import { BUILT_IN } from '../rpc/wire/messages.js';
import { performance } from '../util/real-timers.js';
import { type MetricFactory, sum } from './factory.js';

const DURATION_BUCKETS = [0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10];

function outcomeOf(trace: CallTrace): string {
  if (!('error' in trace)) return 'ok';
  const { error } = trace;
  if (!(error instanceof RpcError))
    return Object(error).name === 'AbortError' || Object(error).code === 'FLEETWS_ERR_CLOSED'
      ? 'cancelled'
      : 'failed';
  if (error.code === FAULTS.cancelled.code) return 'cancelled';
  if (error.code === FAULTS.internal.code) return 'failed';
  return error.code === FAULTS.limit.code ? 'limited' : 'rejected';
}

/** A peer can name any method, so only those that exist become labels. */
function methodOf({ methods }: Membership, { method }: CallTrace): string {
  return methods.has(method) || method === BUILT_IN.openStream ? method : '(unknown)';
}

/** @internal The sums over all RpcServers that are added. */
export class RpcMetrics {
  /** By their settings, which each of their peers has too. */
  private readonly servers = new Map<object, NamespaceRegistry>();

  constructor(make: MetricFactory) {
    const of = (field: keyof TopicCounts) => (): number =>
      sum(this.servers.values(), ({ topicCounts }) => topicCounts?.[field] ?? 0);
    make.gauge('topic_subscribers', 'Places that connections hold in topics.', of('subscribers'));
    make.total('topic_recoveries_total', 'Resumes that missed nothing.', of('recoveries'));
    make.total('topic_gaps_total', 'Gaps that clients were told of.', of('gaps'));

    const calls = make.counter('rpc_calls_total', 'Calls and notifications.', [
      'method',
      'outcome',
    ]);
    const durations = make.histogram(
      'rpc_call_duration_seconds',
      'Time that handlers took.',
      ['method'],
      DURATION_BUCKETS,
    );
    const startTimes = new WeakMap<object, number>();
    CALL_STARTS.subscribe((trace) => startTimes.set(trace as CallTrace, performance.now()));
    CALL_ENDS.subscribe((message) => {
      const trace = message as CallTrace;
      const startTime = startTimes.get(trace);
      const member = trace.peer instanceof RpcPeer ? RpcPeer.membershipOf(trace.peer) : undefined;
      if (startTime === undefined || !member || !this.servers.has(member.settings)) return;
      const method = methodOf(member, trace);
      calls.inc({ method, outcome: outcomeOf(trace) });
      durations.observe({ method }, (performance.now() - startTime) / 1000);
    });
  }

  add(server: NamespaceRegistry): void {
    this.servers.set(server.settings, server);
  }
}
