// A worker for the tests of the router. It says who it is, and echoes.
import { createRoutedServer } from '../../examples/game/router.mjs';

const server = createRoutedServer({
  origins: ['https://game.example'],
  trustedProxies: ['127.0.0.1'],
  authenticate: async (request) => request.headers.cookie !== 'banned' && 'Ada',
});
server.on('connection', (socket, request, user) => {
  const { nativeConnections } = server.stats();
  const address = server.clientAddress(request);
  socket.send(JSON.stringify({ pid: process.pid, user, address, nativeConnections }));
  socket.on('message', (data) => socket.send(`got ${data}`));
});
