// Delivery to 1,000 members: a topic with history, beside a plain room and socket.io.

import { withChildren } from '../lib/processes.mjs';
import { cpuRatio, interleave } from '../lib/rounds.mjs';
import { startChat, startRedis } from '../lib/servers.mjs';
import { median } from '../lib/summary.mjs';
import { formatFigure, formatTable, timesWithRange } from '../lib/table.mjs';
import { applyLoad } from '../lib/trials.mjs';

const MEMBERS = 1000;
/** The history is full from the start, so each message also removes one. */
const SERVER = { historySize: 1000, prefill: 1000 };

const SAY = { before: '{"jsonrpc":"2.0","method":"say","params":', after: '}' };
const params = { kind: 'room', id: 'all', ref: 1 };
const JOIN = {
  ...SAY,
  join: JSON.stringify({ jsonrpc: '2.0', id: 1, method: 'rpc.join', params }),
};

const ROOM = 'plain room';
const SOCKET_IO = 'socket.io, Redis';
const SUBJECTS = {
  [ROOM]: { program: 'room', wire: SAY },
  'topic, memory': { program: 'topic', wire: JOIN },
  'topic, Redis': { program: 'topic', wire: JOIN, usesRedis: true },
  [SOCKET_IO]: {
    program: 'socket.io',
    wire: { socketIo: true, before: '42["say",', after: ']' },
    usesRedis: true,
  },
};

export const DELIVERIES = {
  steady: {
    title: 'a steady 30 messages a second',
    load: { scenario: 'paced-broadcast', rate: 30, burst: 1 },
  },
  'flat-out': { title: 'flat out, one at a time', load: { scenario: 'broadcast', burst: 1 } },
  burst: { title: 'flat out, 16 at a time', load: { scenario: 'broadcast', burst: 16 } },
};

function runTrial({ program, wire, usesRedis }, pattern, options) {
  return withChildren(async (start) => {
    // The generator never sleeps, so Redis shares the server's core. Each has its own CPU clock.
    const core = options.cores.subject;
    const redis = usesRedis ? await startRedis(start, core) : undefined;
    const { port, pid } = await startChat(start, core, program, {
      ...SERVER,
      redisPort: redis?.port,
    });
    const load = { connections: MEMBERS, content: 'chat', size: 200, ...pattern, ...wire };
    const address = { port, pid, ...(redis && { redisPid: redis.child.pid }) };
    return applyLoad(start, { ...options, workload: { load } }, address);
  });
}

function rowOf(name, rounds) {
  const trials = rounds.map((round) => round[name]);
  const figure = (key) => median(trials.map((trial) => trial[key]));
  const ratioTo = (other) => (name === other ? '' : timesWithRange(cpuRatio(rounds, name, other)));
  const redisMicros = median(
    trials.map((trial) => (1e6 * MEMBERS * trial.redisBusy) / trial.perSecond),
  );
  return [
    name + (figure('interference') > 0.05 ? ' (disturbed)' : ''),
    formatFigure('perCpuSecond', figure('perCpuSecond')),
    ratioTo(ROOM),
    ratioTo(SOCKET_IO),
    formatFigure('subjectBusy', figure('subjectBusy')),
    redisMicros ? `${(100 * figure('redisBusy')).toFixed(1)}%, ${Math.round(redisMicros)} µs` : '',
    figure('wireBytes').toFixed(0),
  ];
}

export async function measureDelivery({ title, load }, options) {
  const rounds = await interleave(SUBJECTS, options.rounds, (subject) =>
    runTrial(subject, load, options),
  );
  const head = [
    '',
    'deliveries/CPU s',
    'vs room',
    'vs socket.io',
    'CPU',
    'Redis CPU, per message',
    'bytes',
  ];
  const table = formatTable([head, ...Object.keys(SUBJECTS).map((name) => rowOf(name, rounds))]);
  return `200 B to 1,000 members, ${title}\n${table}`;
}
