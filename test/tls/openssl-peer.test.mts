// Node cannot update its keys on demand, but `openssl s_client` can.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { expect, onTestFinished, test } from 'vitest';
import { certificate } from '../support/certificate.mts';
import { collectMessages, Inbox } from '../support/events.mts';
import { encodeFrames, MASK, text } from '../support/frames.mts';
import { upgradeRequest } from '../support/raw-peer.mts';
import { HOST, startServer } from '../support/servers.mts';
import { borrowed, isNative } from '../support/tls.mts';
import { NATIVE_IO } from './setups.mts';

/** Connects `openssl s_client`. `printed(text)` waits until it has printed that. */
async function faceOpenSsl(version) {
  const { server, port } = await startServer({ tls: certificate() });
  const child = spawn('openssl', ['s_client', '-connect', `${HOST}:${port}`, version, '-msg']);
  onTestFinished(() => {
    child.kill('SIGKILL');
  });
  const output = new Inbox();
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (it) => output.push(it));
  child.on('close', () => output.end());
  let unread = '';
  async function printed(wanted) {
    while (!unread.includes(wanted)) unread += await output.next();
    unread = unread.slice(unread.indexOf(wanted) + wanted.length);
  }

  child.stdin.write(upgradeRequest());
  const [socket] = await once(server, 'connection');
  await borrowed(socket);
  const messages = collectMessages(socket);
  async function deliver() {
    child.stdin.write(encodeFrames([text('to server')], MASK));
    expect(await messages.next()).toBe('to server');
  }
  async function exchange() {
    await deliver();
    socket.send('to client');
    await printed('to client');
  }
  await exchange();
  return { socket, deliver, exchange, printed, type: (line) => child.stdin.write(`${line}\n`) };
}

test('keys are updated in mid-stream, in one direction and in both', async () => {
  const { socket, exchange, printed, type } = await faceOpenSsl('-tls1_3');
  for (const command of ['k', 'K', 'K', 'k']) {
    type(command);
    await printed('>>> TLS 1.3, Handshake [length 0005], KeyUpdate');
    await exchange();
  }
  expect(isNative(socket)).toBe(NATIVE_IO);
});

test('a request for new keys is answered before the next message', async () => {
  const { socket, deliver, exchange, printed, type } = await faceOpenSsl('-tls1_3');
  type('K');
  await printed('>>> TLS 1.3, Handshake [length 0005], KeyUpdate');
  // s_client prints a record before it sends it. Only a message behind it shows that it has arrived.
  await deliver();
  socket.send('first');
  await printed('<<< TLS 1.3, Handshake [length 0005], KeyUpdate');
  await exchange();
});

test('s_client renegotiates TLS 1.2', async () => {
  const { socket, exchange, printed, type } = await faceOpenSsl('-tls1_2');
  type('R');
  await printed('<<< TLS 1.2, Handshake [length 0010], Finished');
  await exchange();
  expect(isNative(socket)).toBe(false);
});
