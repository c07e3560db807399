// Works a server and a client in whatever runtime runs it, and prints what it found.
const { once } = require('node:events');
const { createServer } = require('node:http');
const { Server, WebSocket, engine } = require('../..');

const line = (index) => `message ${index}: mixed скрипт 文字 😀 `;
// Later messages refer back to earlier ones. The large ones are compressed in the thread pool.
const MESSAGES = [1, 1, 200, 3, 20_000, 2, 20_000, 1].map((times, at) =>
  line(at % 3).repeat(times),
);

async function converse(place, perMessageDeflate) {
  const host = place === 'host' ? createServer().listen(0, '127.0.0.1') : undefined;
  const where = host ? { server: host } : { port: 0, host: '127.0.0.1' };
  const server = new Server({ ...where, perMessageDeflate });
  server.on('connection', (socket) => {
    socket.on('message', (data) => socket.send(data, { binary: false }));
  });
  await once(server, 'listening');
  const client = new WebSocket(`ws://127.0.0.1:${server.address().port}`);
  await once(client, 'open');
  let intact = 0;
  for (const message of MESSAGES) {
    client.send(message);
    if (`${(await once(client, 'message'))[0]}` === message) intact++;
  }
  server.broadcast(MESSAGES[2]);
  if (`${(await once(client, 'message'))[0]}` === MESSAGES[2]) intact++;
  client.close(4000);
  const [code] = await once(client, 'close');
  await server.shutdown();
  host?.close();
  return { place, compressed: client.extensions !== '', intact, code };
}

async function main() {
  const results = [];
  for (const place of ['own', 'host']) {
    for (const compress of [false, true]) results.push(await converse(place, compress));
  }
  console.log(JSON.stringify({ engine, results }));
}

main();
