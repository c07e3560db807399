import http, { type IncomingMessage, type ServerResponse } from 'node:http';
import https from 'node:https';
import { observe } from '../transport/node/shed-socket.js';
import { upgradeFilter } from '../transport/node/upgrade-filter.js';
import type { HandshakeDeadlines } from './deadlines.js';
import type { ServerOptions } from './options.js';

function requireUpgrade(_request: IncomingMessage, response: ServerResponse): void {
  const body = 'Upgrade Required';
  response.writeHead(426, {
    Connection: 'Upgrade',
    'Content-Length': body.length,
    'Content-Type': 'text/plain',
    Upgrade: 'websocket',
  });
  response.end(body);
}

/** The HTTP server behind a port that a Server owns. It is not listening yet. */
export function createOwnServer(
  { tls, onRequest }: ServerOptions,
  deadlines: HandshakeDeadlines,
): http.Server {
  const options = {
    ...tls,
    ...(onRequest && upgradeFilter(tls?.IncomingMessage)),
  };
  const server = tls ? https.createServer(options) : http.createServer(options);
  server.on('connection', (stream) => {
    if (!tls) observe(stream);
    deadlines.start(stream);
  });
  // Plain HTTP that the application serves is not a handshake. Node's own time-outs cover it.
  if (onRequest) server.on('request', (request) => deadlines.stop(request.socket));
  return server.on('request', onRequest ?? requireUpgrade);
}
