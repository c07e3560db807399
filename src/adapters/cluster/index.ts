import cluster, { type Worker } from 'node:cluster';
import { isMainThread } from 'node:worker_threads';
import type { Adapter } from '../../server/adapter.js';
import { setImmediate } from '../../util/real-timers.js';
import { checkType } from '../../util/validate.js';
import { createAdapter } from '../broker-client.js';
import { AdapterFault, adapterError } from '../faults.js';
import { type AdapterOptions, resolveAdapterOptions } from '../options.js';
import { ClusterLink, onRelayLost, type RelayAccess, receiveFromRelay } from './link.js';
import { IPC_EVENT, RELAY_VERSION, type SendPacket } from './packets.js';
import { Relay } from './relay.js';

export type ClusterAdapterOptions = AdapterOptions;

/** Workers inherit it, and so know at once whether their primary has a relay that suits them. */
const RELAY_VARIABLE = `FLEETWS_RELAY_V${RELAY_VERSION}`;
/** In the same way, whether that relay confirms subscriptions and keeps topics. */
const CONFIRMS_VARIABLE = `${RELAY_VARIABLE}_CONFIRMS`;
/** And whether it erases, and says when an overflow has ended. */
const ERASES_VARIABLE = `${RELAY_VARIABLE}_ERASES`;

/** Copies of the package share one relay, since a second would deliver everything twice. */
const kRelay: unique symbol = Symbol.for(`fleetws.relay.${RELAY_VERSION}`);

const IN_THREAD =
  'clusterAdapter() in a worker thread reaches only the servers of that thread. Use redisAdapter(), or a process for each server';

function inThisProcess(receive: (message: unknown) => void): SendPacket {
  return (packet, done) => {
    setImmediate(() => {
      receive(packet);
      done();
    });
  };
}

function serve(relay: Relay, { process: child }: Worker): void {
  const port = relay.connect((packet, done) => child.send(packet, done));
  child.on(IPC_EVENT, (message) => port.receive(message)).once('disconnect', () => port.close());
}

/** Starts the relay, which costs nothing and keeps nothing alive while no adapter uses it. */
function startRelay(): Relay {
  const relay = new Relay();
  const pid = `${process.pid}`;
  // A copy of the first release does not share its relay. If it came first, it serves the workers.
  if (process.env[RELAY_VARIABLE] === pid && process.env[CONFIRMS_VARIABLE] !== pid) return relay;
  process.env[RELAY_VARIABLE] = process.env[CONFIRMS_VARIABLE] = pid;
  process.env[ERASES_VARIABLE] = pid;
  cluster.on('fork', (worker) => serve(relay, worker));
  return relay;
}

function startInPrimary(): RelayAccess {
  const shared = cluster as { [kRelay]?: Relay };
  shared[kRelay] ??= startRelay();
  const port = shared[kRelay].connect(inThisProcess(receiveFromRelay));
  const send = inThisProcess((message) => port.receive(message));
  return { send, confirms: true, erases: shared[kRelay].erases === true };
}

function startInWorker(): RelayAccess | undefined {
  const primary = `${process.ppid}`;
  if (process.env[RELAY_VARIABLE] !== primary) return undefined;
  process.on(IPC_EVENT, receiveFromRelay);
  cluster.worker?.once('disconnect', onRelayLost);
  return {
    send: (packet, done) => process.send?.(packet, undefined, undefined, done),
    confirms: process.env[CONFIRMS_VARIABLE] === primary,
    erases: process.env[ERASES_VARIABLE] === primary,
  };
}

const access = cluster.isPrimary ? startInPrimary() : startInWorker();

/**
 * Carries `publish` and `broadcast` between the servers of a `node:cluster` that have the same
 * `name`. The primary only has to import this module before it forks.
 */
export function clusterAdapter(options: ClusterAdapterOptions = {}): Adapter {
  checkType('options', options, 'object');
  const settings = resolveAdapterOptions(options);
  if (!access) {
    throw adapterError(
      AdapterFault.Setup,
      "The cluster's primary has no relay: it must import 'fleetws/cluster' before it forks",
    );
  }
  return createAdapter(settings, (listener) => {
    // Only a process's main thread can talk to the primary.
    if (!isMainThread) listener.onFault(adapterError(AdapterFault.Setup, IN_THREAD));
    return new ClusterLink(access, listener, settings.maxQueuedBytes);
  });
}
