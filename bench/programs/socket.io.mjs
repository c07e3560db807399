// socket.io, with fleetws or ws as its WebSocket server.
import { Server } from 'socket.io';
import { announce, loadFleetws, settings } from './control.mjs';
import { listeningHttpServer } from './ws-style.mjs';

const { WebSocketServer } = settings.library === 'ws' ? await import('ws') : loadFleetws();
const http = await listeningHttpServer();
const io = new Server(http, { wsEngine: WebSocketServer, transports: ['websocket'] });

io.on('connection', (socket) => {
  socket.join('all');
  if (settings.app === 'echo') socket.on('chat', (message) => socket.emit('chat', message));
  else socket.on('chat', (message) => io.to('all').emit('chat', message));
});
http.on('listening', () => announce(http.address().port));
