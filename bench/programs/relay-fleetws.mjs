// Publishes what a client says, as often as it asks, to a room whose members are on another server.

import { announce, HOST, loadFleetws, settings } from './control.mjs';

const { Server } = loadFleetws();
const { redisAdapter } = loadFleetws('adapters/redis/index');
const server = new Server({
  host: HOST,
  port: 0,
  adapter: redisAdapter({ url: settings.redisUrl }),
});

server.on('connection', (socket) => {
  if (settings.listens) server.join(socket, 'all');
  socket.on('message', (text) => {
    const [, message, times] = JSON.parse(text);
    for (let count = 0; count < times; count++) {
      server.publish('all', JSON.stringify(['say', message]));
    }
  });
});
server.on('listening', () => announce(server.address().port));
