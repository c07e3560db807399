// The setup that fleetws and ws share, as they share an API.

import { readFileSync } from 'node:fs';
import { announce, HOST, LIMIT, rewriteJson, settings } from './control.mjs';

const ALONE = { serverNoContextTakeover: true, clientNoContextTakeover: true, threshold: 0 };

export const options = {
  maxPayload: LIMIT,
  perMessageDeflate: settings.compress ? settings.takeover || ALONE : false,
};

export const tls = settings.tls && {
  key: readFileSync(settings.tls.keyFile),
  cert: readFileSync(settings.tls.certFile),
};

export async function listeningHttpServer() {
  const { createServer } = await import(tls ? 'node:https' : 'node:http');
  return createServer({ ...tls }).listen(0, HOST);
}

/** Gives each socket a message listener, in which `this` is the socket. */
export function serve(server, onMessage) {
  server.on('listening', () => announce(server.address().port));
  server.on('connection', (socket) => socket.on('message', onMessage));
}

export function echo(data, isBinary) {
  this.send(data, { binary: isBinary });
}

export function echoJson(data) {
  this.send(rewriteJson(data.toString()));
}

/** The application's own loop over its sockets, for binary messages. */
export function sendToEach(server) {
  const sockets = [];
  server.on('connection', (socket) => sockets.push(socket));
  return (data) => {
    for (const socket of sockets) socket.send(data);
  };
}

export const ORIGIN = 'https://app.example';

/** As a session store in memory would. */
export async function findUser(request) {
  const session = /(?:^|; )session=(\w+)/.exec(request.headers.cookie)?.[1];
  return session && { session };
}
