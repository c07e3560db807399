// A chat room as a plain room, with no RPC and no history. Its messages look like a topic's.

import { prefill } from './chat.mjs';
import { announce, HOST, loadFleetws } from './control.mjs';

const { Server } = loadFleetws();
const server = new Server({ host: HOST, port: 0 });
let count = 0;

function say(data) {
  const params = { kind: 'room', id: 'all', position: `${++count}-0123456789ab`, data };
  server.publish('all', JSON.stringify({ notification: 'rpc.message', params }));
}

server.on('connection', (socket) => {
  server.join(socket, 'all');
  socket.on('message', (text) => say(JSON.parse(text).params));
});
server.on('listening', async () => {
  await prefill(say);
  announce(server.address().port);
});
