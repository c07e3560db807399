import { certificate } from '../support/certificate.mts';
import { runScript } from '../support/child.mts';

/** Enough sockets for a batch to go to I/O threads, and for a round to do so at once. */
export const CROWD = 200;

/**
 * Source that gives a program `start(options, count)`. That resolves with a `server`, its `sockets`
 * and their `clients`, which are of `ws` and so use no thread of the addon.
 * Its `add` raises their number.
 * `ioThreads()` counts the threads that the system knows of, and `heldUp()` waits for kernel-faults.cc.
 */
export const PRELUDE = `
  const { once } = require('node:events');
  const fs = require('node:fs');
  const { Server, diagnose } = require('fleetws');
  const Client = require('ws');
  const TLS = ${JSON.stringify(certificate())};
  const turn = () => new Promise(setImmediate);
  const all = (emitters, name) => Promise.all(emitters.map((emitter) => once(emitter, name)));
  const threadsNamed = (name) => fs.readdirSync('/proc/self/task')
    .filter((id) => fs.readFileSync('/proc/self/task/' + id + '/comm', 'utf8') === name + '\\n').length;
  const ioThreads = () => threadsNamed('fleetws-io');
  async function heldUp() {
    while (threadsNamed('held-up') === 0) await turn();
  }
  function finish(result) {
    fs.writeSync(1, JSON.stringify(result));
    process.exit();
  }
  async function start(options, count = ${CROWD}) {
    const server = new Server(0, { host: '127.0.0.1', ...options });
    await once(server, 'listening');
    const url = (options.tls ? 'wss' : 'ws') + '://127.0.0.1:' + server.address().port;
    const [sockets, clients] = [[], []];
    async function add(count) {
      while (clients.length < count) {
        clients.push(new Client(url, { ca: TLS.cert }));
        const [[socket]] = await Promise.all([once(server, 'connection'), once(clients.at(-1), 'open')]);
        sockets.push(socket);
      }
      while (server.stats().nativeConnections < count) await turn();
    }
    await add(count);
    return { server, sockets, clients, add };
  }
`;

/** Runs `body` behind the prelude, with nothing forced but `env`. Resolves with what it finishes with. */
export async function runCrowd(body, env = {}, expectedErrors = '') {
  const unforced = { FLEETWS_ENGINE: undefined, FLEETWS_IO: undefined };
  const { code, signal, stdout, stderr } = await runScript(
    `${PRELUDE} (async () => { ${body} })();`,
    { type: 'commonjs', env: { ...unforced, ...env } },
  );
  if (code !== 0 || stderr !== expectedErrors)
    throw new Error(`The script ended with ${signal ?? code}:\n${stderr}`);
  return JSON.parse(stdout);
}
