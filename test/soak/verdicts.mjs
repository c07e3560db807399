// What a soak run must show. Each check is `{ name, passed, detail }`.
import { availableParallelism } from 'node:os';
import { MiB } from './traffic.mjs';

const FAULT_KINDS = ['lost', 'repeated', 'reordered', 'corrupted', 'disconnected'];

const FORCED_THREADS = Number(process.env.FLEETWS_FORCE_THREADS ?? 0);

/** Silent peers are dropped after a minute, and only then do they stop piling up. */
const SECONDS_FOR_HEARTBEATS = 120;

/** How far a resource may rise under steady load, beside a twentieth of its level. */
const DRIFT = { rss: 32 * MiB, heap: 2 * MiB, buffers: 8 * MiB, descriptors: 20 };

/** What may stay when all clients have left. For the heap, that is compiled code. */
const RESIDUE = { heap: 4 * MiB, buffers: MiB, descriptors: 0 };

/** Only the addon can have glibc return memory, and it does so only after a crowd has left. */
function residueOf({ engine }, { connections }) {
  return engine === 'native' && connections >= 1000 ? { rss: 48 * MiB, ...RESIDUE } : RESIDUE;
}

/**
 * What I/O threads keep once one has started: a second outbox, two inboxes for each that the server
 * may have, a ring for each that runs, and one more epoll descriptor.
 */
function keptByThreads({ ioThreads }) {
  if (ioThreads === 0) return {};
  const limit = FORCED_THREADS || Math.min(availableParallelism() - 1, 4);
  return { buffers: (5 + 9.25 * limit) * MiB, descriptors: ioThreads + 1 };
}

export function format(name, value) {
  return name === 'descriptors' ? `${value}` : `${(value / MiB).toFixed(1)} MiB`;
}

function median(samples, name) {
  const values = samples.map((sample) => sample[name]).sort((a, b) => a - b);
  return values[values.length >> 1];
}

function quarter(samples, index) {
  return samples.slice((samples.length * index) / 4, (samples.length * (index + 1)) / 4);
}

function staysBelow(title, name, from, to, limit) {
  const [first, second, most] = [from, to, Math.floor(limit)].map((value) => format(name, value));
  const detail = `${first}, then ${second}; limit ${most}`;
  return { name: `${name} ${title}`, passed: to <= limit, detail };
}

function staysLevel(title, name, from, to) {
  return staysBelow(title, name, from, to, from * 1.05 + DRIFT[name]);
}

/**
 * The first quarter of the run is its warm-up. The last is compared with the second, each at its
 * lowest: a leak raises that, and the backlog of a slow consumer does not.
 */
function levelsOff(name, samples) {
  const lowest = (index) => Math.min(...quarter(samples, index).map((sample) => sample[name]));
  const [early, late] = [lowest(1), lowest(3)];
  return staysLevel('level', name, early, late);
}

/** Even where the resident size does not fall, as many new clients must take no more. */
function isReused(samples, again) {
  return staysLevel('reused by new clients', 'rss', samples.at(-1).rss, again.rss);
}

/** The checks of the server's state once all clients have left. */
export function recovery(settings, before, after) {
  const kept = keptByThreads(after);
  return [
    {
      name: 'server is empty',
      passed: after.connections === 0 && after.rooms === 0,
      detail: `${after.connections} connections, ${after.rooms} rooms`,
    },
    ...Object.entries(residueOf(before, settings)).map(([name, residue]) =>
      staysBelow(
        'given back',
        name,
        before[name],
        after[name],
        before[name] + residue + (kept[name] ?? 0),
      ),
    ),
  ];
}

/** A run that put no load on the server proves nothing. */
function exercised({ seconds, connections }, samples, after, clients) {
  const { faults, cpuSeconds, ...counts } = clients;
  counts.slowConsumers = after.slowConsumers;
  if (seconds >= SECONDS_FOR_HEARTBEATS) counts.heartbeatTimeouts = after.heartbeatTimeouts;
  const held = median(samples, 'connections');
  const entries = Object.entries({ connections: held, ...counts });
  return {
    name: 'load was applied',
    passed: held >= 0.9 * connections && entries.every(([, count]) => count > 0),
    detail: entries.map((entry) => entry.join(' ')).join(', '),
  };
}

/** Connections that are opening or closing may be with Node. */
function tookPath({ transport }, samples) {
  const [all, native] = ['connections', 'nativeConnections'].map((name) => median(samples, name));
  return {
    name: 'connections took the fastest path',
    passed: transport === 'stream' || native >= 0.9 * all,
    detail: `${native} of ${all} native, transport ${transport}`,
  };
}

function startedThreads({ ioThreads }) {
  return {
    name: 'I/O threads started',
    passed: ioThreads >= FORCED_THREADS,
    detail: `${ioThreads}, ${FORCED_THREADS} forced`,
  };
}

export function verdicts(settings, { before, samples, again, after, clients }) {
  return [
    exercised(settings, samples, after, clients),
    tookPath(before, samples),
    startedThreads(after),
    ...FAULT_KINDS.map((kind) => {
      const fault = clients.faults[kind];
      const detail = fault ? `${fault.count}, first at ${fault.first}` : '0';
      return { name: `nothing ${kind}`, passed: !fault, detail };
    }),
    ...Object.keys(DRIFT).map((name) => levelsOff(name, samples)),
    isReused(samples, again),
    ...recovery(settings, before, after),
  ];
}
