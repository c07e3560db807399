// A real HAProxy on a free loopback port, which ends with the test that started it.
import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import net from 'node:net';
import { text } from 'node:stream/consumers';
import { onTestFinished } from 'vitest';
import { HOST } from '../support/servers.mts';
import { temporaryPath } from './proxy-headers.mts';

/** Debian puts it where only root's PATH leads. */
const env = { ...process.env, PATH: `${process.env.PATH}:/usr/sbin` };
const installed = spawnSync('haproxy', ['-v'], { env }).status === 0;

/** Skips the test whose context is given if HAProxy is absent. Under CI=true, fails it. */
export function requireHaproxy(context) {
  if (installed) return;
  const message = 'haproxy is not on PATH';
  if (process.env.CI === 'true') throw new Error(message);
  context.skip(message);
}

/** `lines` go into its one `listen` section, and `bind` is added to that section's address. */
export async function startHaproxy(lines, bind = '') {
  const [file, admin] = ['haproxy.cfg', 'admin'].map(temporaryPath);
  const config = [
    ...['global', 'nbthread 1', 'maxconn 200', `stats socket ${admin}`],
    ...['defaults', 'timeout connect 5s', 'timeout client 90s', 'timeout server 90s'],
    ...['listen fleetws', `bind fd@3 ${bind}`, ...lines, ''],
  ];
  writeFileSync(file, config.join('\n'));

  // It inherits a socket that listens already, so clients need not wait for it.
  const listener = net.createServer().listen(0, HOST);
  await once(listener, 'listening');
  const { port } = listener.address();
  const stdio = ['ignore', 'ignore', 'pipe', listener._handle.fd];
  const child = spawn('haproxy', ['-db', '-f', file], { env, stdio });
  listener.close();
  const log = text(child.stderr);
  child.on('exit', async (code) => code && console.error(await log));
  onTestFinished(() => void child.kill('SIGKILL'));

  /** What its health checks say of a server, such as `'UP L7OK'`. */
  async function healthOf(name) {
    const socket = net.connect(admin);
    socket.write('show stat\n');
    const [titles, ...rows] = (await text(socket)).split('\n').map((row) => row.split(','));
    const row = rows.find(([, server]) => server === name);
    return ['status', 'check_status'].map((title) => row[titles.indexOf(title)]).join(' ');
  }
  return { port, healthOf };
}
