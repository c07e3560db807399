import http, { type IncomingMessage, type ServerResponse } from 'node:http';
import https from 'node:https';
import type { Shedder } from '../transport/shedder.js';
import { upgradeFilter } from '../transport/upgrade-filter.js';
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

/** A server may ignore any other upgrade, such as the `h2c` that Java's client asks for. */
function asksForWebSocket({ headers }: IncomingMessage): boolean {
  return /websocket/i.test(headers.upgrade ?? '');
}

/** The HTTP server behind a port that a Server owns. It is not listening yet. */
export function createOwnServer(
  { tls, onRequest }: ServerOptions,
  deadlines: HandshakeDeadlines,
  shedder: Shedder,
): http.Server {
  const options = {
    ...tls,
    ...(onRequest && upgradeFilter(asksForWebSocket, tls?.IncomingMessage)),
  };
  const server = tls ? https.createServer(options) : http.createServer(options);
  server.on('connection', (stream) => {
    shedder.observe(stream);
    deadlines.start(stream);
  });
  // Plain HTTP that the application serves is not a handshake. Node's own time-outs cover it.
  if (onRequest) server.on('request', (request) => deadlines.stop(request.socket));
  return server.on('request', onRequest ?? requireUpgrade);
}
