// The soak run: a server and its clients in two child processes, on loopback. Not for Windows.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { makeCertificate } from '../support/make-certificate.mjs';
import { FAULTS } from './sabotage.mjs';
import { ROOM_SIZE } from './traffic.mjs';
import { format, recovery, verdicts } from './verdicts.mjs';

const USAGE = `Usage: npm run soak -- [--seconds 600] [--connections 15000] [--seed 1] [--tls] [--sabotage a,b]

Each process needs a descriptor limit (ulimit -n) of 1,000 more than --connections.
FLEETWS_ENGINE and FLEETWS_IO choose the server's path. With FLEETWS_FORCE_THREADS=2, all its
batches go to two I/O threads.
--tls has every client connect over TLS, half of them with version 1.2.
--sabotage makes the server misbehave, to show that the run fails then:
  ${Object.keys(FAULTS).join(', ')}`;

const SAMPLES = 40;
const RECOVERY_SECONDS = 3;
/** For the clients to join, or to leave. */
const PATIENCE = 300_000;

function readSettings() {
  const text = (value) => ({ type: 'string', default: value });
  const { sabotage, tls, ...numbers } = parseArgs({
    options: {
      seconds: text('600'),
      connections: text('15000'),
      seed: text('1'),
      tls: { type: 'boolean', default: false },
      sabotage: text(''),
    },
  }).values;
  const settings = {
    faults: sabotage.split(',').filter(Boolean),
    tls: tls ? makeCertificate() : undefined,
  };
  for (const [name, value] of Object.entries(numbers)) {
    if (!/^[1-9]\d{0,5}$/.test(value)) throw new Error(`--${name} must be from 1 to 999999`);
    settings[name] = Number(value);
  }
  const unknown = settings.faults.find((name) => !Object.hasOwn(FAULTS, name));
  if (unknown) throw new Error(`There is no sabotage called ${unknown}`);
  return { ...settings, rooms: Math.ceil(settings.connections / ROOM_SIZE) };
}

function abort(reason, code = 1) {
  console.error(reason);
  process.exit(code);
}

/** Returns a function that asks the child for something. A child ends when this process does. */
function startChild(name) {
  const child = fork(new URL(`${name}.mjs`, import.meta.url), { execArgv: ['--expose-gc'] });
  child.on('exit', (code, signal) => abort(`FAIL ${name}.mjs ended with ${signal ?? code}`));
  process.on('exit', () => child.kill('SIGKILL'));
  return async (command, argument) => {
    const timer = setTimeout(abort, PATIENCE, `FAIL ${name}.mjs did not finish "${command}"`);
    child.send([command, argument]);
    const [answer] = await once(child, 'message');
    clearTimeout(timer);
    return answer;
  };
}

function print(label, sample) {
  const resources = ['rss', 'heap', 'buffers', 'descriptors'].map(
    (name) => `${name} ${format(name, sample[name])}`,
  );
  console.log(
    [
      label.padStart(7),
      `connections ${sample.connections}`,
      `native ${sample.nativeConnections}`,
      `threads ${sample.ioThreads}`,
      ...resources,
      `sent ${sample.messagesSent}`,
      `timed out ${sample.heartbeatTimeouts}`,
    ].join('  '),
  );
}

async function soak(settings) {
  const [askServer, askClients] = ['server', 'clients'].map(startChild);
  const port = await askServer('start', settings);
  const before = await askServer('sample');
  console.log(`Engine ${before.engine}, transport ${before.transport}, seed ${settings.seed}`);
  print('before', before);

  await askClients('join', { ...settings, port });
  print('joined', await askServer('sample'));
  await askClients('act');
  const start = performance.now();
  const elapsed = () => (performance.now() - start) / 1000;
  const samples = [];
  const count = Math.min(SAMPLES, 4 * settings.seconds);
  while (samples.length < count) {
    await sleep(Math.max((settings.seconds * (samples.length + 1)) / count - elapsed(), 0) * 1000);
    samples.push(await askServer('sample'));
    print(`${elapsed().toFixed(1)} s`, samples.at(-1));
  }

  async function emptyServer() {
    const clients = await askClients('leave');
    const deadline = elapsed() + RECOVERY_SECONDS;
    let after;
    do {
      await sleep(250);
      after = await askServer('sample');
    } while (
      elapsed() < deadline &&
      !recovery(settings, before, after).every(({ passed }) => passed)
    );
    print('after', after);
    return { clients, after };
  }

  await emptyServer();
  await askClients('join', { ...settings, port });
  const again = await askServer('sample');
  print('again', again);
  const { clients, after } = await emptyServer();
  await askServer('stop');

  const cpu = [after, clients].map(({ cpuSeconds }) => cpuSeconds.toFixed(0));
  console.log(
    `${after.totalConnections} connections in all, ${after.messagesReceived} messages received,`,
    `${after.messagesSent} sent. CPU: server ${cpu[0]} s, clients ${cpu[1]} s`,
  );
  return verdicts(settings, { before, samples, again, after, clients });
}

let settings;
try {
  settings = readSettings();
} catch (error) {
  abort(`${error.message}\n\n${USAGE}`, 2);
}
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => abort(`Stopped by ${signal}`));

const checks = await soak(settings);
const lines = checks.map(
  (check) => `${check.passed ? 'ok  ' : 'FAIL'} ${check.name}: ${check.detail}`,
);
console.log(lines.join('\n'));
process.exit(checks.every(({ passed }) => passed) ? 0 : 1);
