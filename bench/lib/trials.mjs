// A trial measures one subject on one workload, in fresh processes, and returns its figures.

import { setTimeout as sleep } from 'node:timers/promises';
import { ROOM_SIZE, TICK_RATE } from '../programs/game.mjs';
import { GENERATOR, inBench, TLS_FILES } from './paths.mjs';
import { inheritedEnv, withChildren } from './processes.mjs';
import { SUBJECTS } from './subjects.mjs';

const SETTLE = { collections: 4, pauseMs: 100 };
const PLAYABLE = { tickShare: 0.98, p99Micros: 50_000, maxPlayers: 15_000 };

function subjectProcess({ subject, workload, cores, wrap, nodeFlags, baseline }, role, settings) {
  const { library, runtime, env, settings: own } = SUBJECTS[subject];
  return {
    name: role,
    core: cores.subject,
    command: [
      ...wrap,
      ...(runtime ? [runtime] : [process.execPath, ...nodeFlags]),
      inBench('programs', `${role === 'client' ? role : (workload.program ?? library)}.mjs`),
      JSON.stringify({ library, checkout: own?.isBaseline && baseline, ...own, ...settings }),
    ],
    env: { ...inheritedEnv, ...env },
    showErrors: wrap.length + nodeFlags.length > 0,
  };
}

async function startServer(start, trial) {
  const { app, load, server: options } = trial.workload;
  const { compress, takeover } = load;
  const settings = { app, compress, takeover, tls: load.tls && TLS_FILES, ...options };
  const server = start(subjectProcess(trial, 'server', settings));
  return { server, address: await server.receive() };
}

function timing({ workload: { stretch = 1, warmupStretch = stretch }, warmup, seconds }) {
  return { warmup: warmup * warmupStretch, seconds: seconds * stretch };
}

function figuresOf(child, trial) {
  const { warmup, seconds } = timing(trial);
  return child.receive(warmup + seconds + 60);
}

export function applyLoad(start, trial, address) {
  const options = { ...trial.workload.load, ...timing(trial), ...address };
  const command = [GENERATOR, ...Object.entries(options).map((option) => option.join('='))];
  return figuresOf(start({ name: 'load generator', core: trial.cores.load, command }), trial);
}

function withLoad(trial, load) {
  return { ...trial, workload: { ...trial.workload, load: { ...trial.workload.load, ...load } } };
}

function throughput(trial) {
  return withChildren(async (start) => {
    const { address } = await startServer(start, trial);
    return applyLoad(start, trial, address);
  });
}

/**
 * The subject is the client, and an echo server takes the generator's core. That server is fleetws
 * for every subject, since the others cannot saturate the fastest client.
 */
function client(trial) {
  return withChildren(async (start) => {
    const echoServer = {
      ...trial,
      subject: 'native',
      cores: { subject: trial.cores.load },
      wrap: [],
      nodeFlags: [],
    };
    const { address } = await startServer(start, echoServer);
    const settings = {
      ...trial.workload.load,
      ...timing(trial),
      port: address.port,
      app: trial.workload.app,
      ca: TLS_FILES.certFile,
    };
    const subject = start(subjectProcess(trial, 'client', settings));
    const figures = await figuresOf(subject, trial);
    await subject.stop();
    return figures;
  });
}

async function settledRss(server) {
  for (let i = 1; i < SETTLE.collections; i++) {
    await server.request();
    await sleep(SETTLE.pauseMs);
  }
  return (await server.request()).rss;
}

/** Growth of the resident set over connections that have each echoed one message. */
function memory(trial) {
  return withChildren(async (start) => {
    const { server, address } = await startServer(start, trial);
    const before = await settledRss(server);
    const { connections } = await applyLoad(start, trial, address);
    const rss = await settledRss(server);
    return { rss, bytesPerConnection: (rss - before) / connections };
  });
}

/**
 * The most players who get 98% of their ticks, and see 99% of their inputs in a state within
 * 50 ms. Found by doubling, then bisecting to within a room or 5%. A count fails if it fails twice.
 */
async function capacity(trial) {
  async function play(players) {
    const figures = await throughput(withLoad(trial, { connections: players, rate: TICK_RATE }));
    const onTime = figures.perSecond >= players * TICK_RATE * PLAYABLE.tickShare;
    return onTime && figures.p99 <= PLAYABLE.p99Micros ? { ...figures, players } : undefined;
  }

  let best = { players: 0 };
  let tooMany = PLAYABLE.maxPlayers + ROOM_SIZE;
  while (tooMany - best.players > Math.max(ROOM_SIZE, best.players * 0.05)) {
    const wanted = Math.min(best.players * 2 || 1000, (best.players + tooMany) / 2);
    const players = Math.floor(wanted / ROOM_SIZE) * ROOM_SIZE;
    const held = (await play(players)) ?? (await play(players));
    if (held) best = held;
    else tooMany = players;
  }
  return best;
}

const TRIALS = { throughput, client, memory, capacity };

export function runTrial(trial) {
  return TRIALS[trial.workload.trial](trial);
}
