import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { certificate } from '../support/certificate.mts';
import { closed, collectMessages } from '../support/events.mts';
import { requirePython, startPython } from '../support/python.mts';
import { dial, HOST } from '../support/servers.mts';
import { borrowed, isNative } from '../support/tls.mts';
import { temporaryDirectory } from '../transport/probe.mts';
import { NATIVE_IO, recordsIn, startProxy } from './setups.mts';

/** Opens a client. `fetchTickets` resolves with records that it has yet to be given. */
async function open(context) {
  requirePython(context, "import ctypes; ctypes.CDLL('libssl.so.3')");
  const file = join(temporaryDirectory(), 'server.pem');
  writeFileSync(file, certificate().key + certificate().cert);
  const lines = startPython(join(import.meta.dirname, 'ticket-server.py'), file);
  const { port, links } = await startProxy(Number(await lines.next()));
  const socket = dial(`wss://${HOST}:${port}`);
  const [[{ socket: tls }]] = await Promise.all([once(socket, 'upgrade'), once(socket, 'open')]);
  const sessions = [];
  tls.on('session', (session) => sessions.push(session));
  await borrowed(socket);
  const { down } = await links.next();
  const fetchTickets = (order, records) => down.intercept(() => socket.send(order), records);
  return { socket, tls, sessions, down, fetchTickets, messages: collectMessages(socket) };
}

test('a ticket in mid-stream is emitted as `session`', async (context) => {
  const { socket, sessions, messages } = await open(context);
  for (const order of ['2 0', '1 0', '0 0']) {
    socket.send(order);
    expect(await messages.next()).toBe('done');
  }
  expect(new Set(sessions.map((session) => session.toString('hex'))).size).toBe(3);
  expect(isNative(socket)).toBe(NATIVE_IO);
});

test('the addon keeps 8 tickets of one read', async (context) => {
  const { sessions, messages, down, fetchTickets } = await open(context);
  await down.trickle([await fetchTickets('12 0', 13)]);
  expect(await messages.next()).toBe('done');
  expect(sessions.length).toBe(NATIVE_IO ? 8 : 12);
});

test.for([
  ['destroys the TLSSocket', (tls) => tls.destroy()],
  ['ends it', (tls) => tls.end()],
])('a `session` listener that %s closes the connection', async ([, act], context) => {
  const { socket, tls, sessions, down, fetchTickets } = await open(context);
  tls.once('session', () => act(tls));
  down.to.write(await fetchTickets('3 0', 4));
  expect((await closed(socket)).code).toBe(1006);
  expect(sessions.length).toBeGreaterThan(0);
});

test('a message that is sent between two records of one ticket is not lost', async (context) => {
  const { socket, sessions, messages, down, fetchTickets } = await open(context);
  const [first, ...rest] = recordsIn(await fetchTickets('1 600', 3));
  await down.trickle([first]);
  socket.send('0 0');
  await down.trickle([Buffer.alloc(0), ...rest]);
  expect(await messages.take(2)).toEqual(['done', 'done']);
  expect(sessions.length).toBe(1);
});
