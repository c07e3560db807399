import { once } from 'node:events';
import { expect, test } from 'vitest';
import { certificate } from '../support/certificate.mts';
import { startScript } from '../support/child.mts';
import { collectMessages } from '../support/events.mts';
import { startServer } from '../support/servers.mts';
import { NATIVE_IO } from './setups.mts';

test('an open client keeps its process alive, until unref() and its last write', async () => {
  const { server, url } = await startServer({ tls: certificate() });
  const { lines, exited } = startScript(`
    import net from 'node:net';
    import { WebSocket } from 'fleetws';
    const socket = new WebSocket('${url}', { ca: ${JSON.stringify(certificate().cert)} });
    socket.on('upgrade', ({ socket: tls }) => {
      socket.on('open', () => setImmediate(() => console.log('idle')));
      socket.on('message', () => {
        const readByNode = Reflect.get(net.Socket.prototype, 'bytesRead', tls);
        console.log(readByNode < tls.bytesRead ? 'native' : 'stream');
        socket.send(Buffer.alloc(8e6));
        tls.unref();
      });
    });
  `);
  const [socket] = await once(server, 'connection');
  const messages = collectMessages(socket);
  await lines.next();
  socket.send('leave');
  expect(await lines.next()).toBe(NATIVE_IO ? 'native' : 'stream');
  expect((await messages.next()).length).toBe(8e6);
  expect(await exited).toMatchObject({ code: 0, stderr: '' });
});
