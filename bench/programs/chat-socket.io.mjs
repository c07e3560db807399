// A chat room in socket.io, on ws, with the Redis Streams adapter and connection state recovery.
import { createAdapter } from '@socket.io/redis-streams-adapter';
import { Redis } from 'ioredis';
import { Server } from 'socket.io';
import { HISTORY, prefill } from './chat.mjs';
import { announce, settings } from './control.mjs';
import { listeningHttpServer } from './ws-style.mjs';

const redis = new Redis(settings.redisUrl).on('error', (error) => console.error(error.message));
await redis.ping();
const http = await listeningHttpServer();
const io = new Server(http, {
  transports: ['websocket'],
  adapter: createAdapter(redis, { maxLen: HISTORY.size, onlyPlaintext: true }),
  connectionStateRecovery: { maxDisconnectionDuration: HISTORY.ttl },
});
const say = (message) => io.to('all').emit('say', message);

io.on('connection', (socket) => {
  socket.on('say', say);
  if (socket.recovered) return;
  socket.join('all');
  // A client has no offset to recover from until it has received an event.
  if (settings.greets) socket.emit('welcome');
});
http.on('listening', async () => {
  await prefill(say);
  await redis.ping();
  announce(http.address().port);
});
