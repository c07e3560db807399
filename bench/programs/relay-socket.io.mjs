// The twin of relay-fleetws.mjs: socket.io on ws, with its Redis adapter.

import { createAdapter } from '@socket.io/redis-adapter';
import { Redis } from 'ioredis';
import { Server } from 'socket.io';
import { announce, settings } from './control.mjs';
import { listeningHttpServer } from './ws-style.mjs';

const publisher = new Redis(settings.redisUrl);
const adapter = createAdapter(publisher, publisher.duplicate());
const http = await listeningHttpServer();
const io = new Server(http, { transports: ['websocket'], adapter });

io.on('connection', (socket) => {
  if (settings.listens) socket.join('all');
  socket.on('say', (message, times) => {
    for (let count = 0; count < times; count++) io.to('all').emit('say', message);
  });
});
http.on('listening', () => announce(http.address().port));
