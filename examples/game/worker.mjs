// Runs this process's matches, and sends each one's world to its players 60 times a second.
import { serveFiles } from '../hosting.mjs';
import { Match } from './match.mjs';
import {
  decodeSteering,
  encodeState,
  GO_AWAY,
  STEERING_SIZE,
  TICK_RATE,
} from './public/protocol.mjs';
import { createRoutedServer, matchOf } from './router.mjs';
import { startTicker } from './ticker.mjs';

const MAX_MATCHES = 100;
const MAX_NAME_LENGTH = 32;

const server = createRoutedServer({
  onRequest: serveFiles(new URL('public/', import.meta.url)),
  origins: 'same-origin',
  maxConnections: 2000,
  maxPayload: STEERING_SIZE,
  rateLimit: { messages: 4 * TICK_RATE },
  // States do not pile up, and events must not be dropped, so whoever has this much waiting is closed.
  maxBufferedAmount: 64 * 1024,
  heartbeat: { interval: 5000, timeout: 5000 },
  closeTimeout: 2000,
});

/** By room. A match is kept while it has seats, and runs while its room has members. */
const matches = new Map();

const announce = (room, event) => server.publish(room, JSON.stringify(event));
const announceCount = (room) => announce(room, { type: 'online', count: server.memberCount(room) });

server.on('roomOpen', (room) => {
  const match = matches.get(room);
  match.stop = startTicker(TICK_RATE, (steps) => {
    for (let step = 0; step < steps; step++) {
      const winner = match.world.step();
      if (winner) announce(room, { type: 'won', ...winner });
    }
    // Encoded and framed once, however many play. A player who is behind gets only the newest.
    server.publish(room, encodeState(match.world), { latest: 'state' });
    // Otherwise it would wait for the ticks of the other matches that are due.
    server.flushWrites();
  });
});
server.on('roomClose', (room) => matches.get(room).stop());

server.on('connection', (socket, request) => {
  const name = matchOf(request.url);
  if (name.length > MAX_NAME_LENGTH) return socket.close(GO_AWAY, 'The name is too long');
  const room = `match:${name}`;
  if (!matches.has(room)) {
    if (matches.size >= MAX_MATCHES) return socket.close(1013, 'The server is full');
    matches.set(room, new Match(() => matches.delete(room)));
  }
  const match = matches.get(room);
  // The page offers the protocols `sparks, <token>`, which keeps the token out of logged URLs.
  const token = request.headers['sec-websocket-protocol']?.split(',')[1]?.trim();
  const seat = match.take(token);
  if (!seat) return socket.close(1013, 'The match is full');

  // A player often notices a dead link before the server does.
  const previous = seat.socket;
  seat.socket = socket;
  socket.send(JSON.stringify({ type: 'welcome', id: seat.comet.id, token: seat.token }));
  server.join(socket, room);
  if (previous) {
    server.leave(previous, room);
    previous.close(GO_AWAY, 'You are playing in another window');
  }
  announceCount(room);

  socket.on('message', (data, isBinary) => {
    if (!isBinary || data.length !== STEERING_SIZE) socket.close(1003, 'Steering is two bytes');
    else if (seat.socket === socket) match.world.steer(seat.comet, decodeSteering(data));
  });
  socket.on('close', () => {
    if (seat.socket !== socket) return;
    match.vacate(seat);
    announceCount(room);
  });
});
