// A chat with history, presence and direct messages. Processes with the same REDIS_URL share it.
import { Server } from 'fleetws';
import { redisAdapter } from 'fleetws/redis';
import { address, run, serveFiles } from '../hosting.mjs';
import { serveChat } from './chat.mjs';
import { servePlainText } from './plain-text.mjs';

const KiB = 1024;
const { REDIS_URL } = process.env;

const server = new Server({
  ...address,
  adapter: REDIS_URL ? redisAdapter({ url: REDIS_URL, name: 'chat' }) : undefined,
  onRequest: serveFiles(new URL('public/', import.meta.url)),
  origins: 'same-origin',
  maxConnections: { total: 1000, perAddress: 200 },
  maxPayload: 8 * KiB,
  rateLimit: { messages: 30, bytes: 256 * KiB, action: 'throttle' },
  maxBufferedAmount: 1024 * KiB,
});
server.on('adapterError', (error) => console.error(error.message));

const chat = serveChat(server);
servePlainText(server, chat);
run('fleetws chat', server);
