// The library in a process of its own, so that its memory can be told from the test's.
import { startScript } from './child.mts';
import { rawUpgrade, startRawServer, upgradeResponse } from './raw-peer.mts';
import { switchedOptions } from './tls.mts';

/** Source that defines `memory()`, in bytes: `resident` now, its `peak`, and all `reserved`. */
export const MEMORY_PROBE = `
  import { readFileSync } from 'node:fs';
  async function memory() {
    for (let pass = 0; pass < 3; pass++) await new Promise((done) => setImmediate(done, gc()));
    const { rss, external } = process.memoryUsage();
    if (process.platform !== 'linux') {
      return { resident: rss, peak: process.resourceUsage().maxRSS * 1024, reserved: external };
    }
    // On Linux maxRSS starts at the parent's, and external misses what C++ has allocated.
    const status = readFileSync('/proc/self/status', 'utf8');
    const field = (name) => Number.parseInt(status.split(name + ':')[1], 10) * 1024;
    return { resident: rss, peak: field('VmHWM'), reserved: field('VmData') };
  }
`;

const subject = (options) => `
  ${MEMORY_PROBE}
  import { createInterface } from 'node:readline';
  import { Server, WebSocket } from 'fleetws';
  const options = { ...${switchedOptions()}, ...${JSON.stringify(options)} };
  const serve = (socket) =>
    socket.on('error', () => {}).on('message', (data) => socket.send(String(data.length)));
  const server = new Server({ host: '127.0.0.1', port: 0, ...options }).on('connection', serve);
  server.on('listening', () => console.log(server.address().port));
  for await (const line of createInterface(process.stdin)) {
    if (line === 'memory') console.log(JSON.stringify(await memory()));
    else serve(new WebSocket(line, options));
  }
`;

/**
 * Starts the library in `role`, answering each message with its length. `open(extensions)`
 * resolves with a new raw peer, and `growth()` with how `memory()` has changed since the start.
 */
export async function startMeasured(role, options = {}) {
  const { child, lines } = startScript(subject(options));
  const port = Number(await lines.next());
  const { url, accept } = await startRawServer();

  async function open(extensions = undefined) {
    const headers = { 'Sec-WebSocket-Extensions': extensions };
    if (role === 'server') return (await rawUpgrade(port, headers)).peer;
    child.stdin.write(`${url}\n`);
    const { peer, request } = await accept();
    peer.send(upgradeResponse(request, headers));
    return peer;
  }

  async function memory() {
    child.stdin.write('memory\n');
    return JSON.parse(await lines.next());
  }

  const start = await memory();
  async function growth() {
    const now = Object.entries(await memory());
    return Object.fromEntries(now.map(([name, bytes]) => [name, bytes - start[name]]));
  }
  return { open, growth };
}
