// A server on node:http2, attached or with routing of the application's own.
import { createSecureServer, createServer, type Http2ServerRequest } from 'node:http2';
import { Server } from 'fleetws';
import { exactly } from './exactly.js';

const server = new Server({ server: createSecureServer(), authenticate: () => ({ name: 'ada' }) });
server.on('connection', (_socket, _request, identity) => exactly<{ name: string }>()(identity));
new Server({ server: createServer(), path: '/chat' });

createServer().on('connect', (request: Http2ServerRequest) => {
  server.clientAddress(request);
  server.handleUpgrade(request, request.stream, Buffer.alloc(0), (socket) => socket.send('hello'));
});
