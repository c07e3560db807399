// Everything started here listens on loopback and is ended when the calling test finishes.
import { once } from 'node:events';
import { Server, WebSocket } from 'fleetws';
import { onTestFinished } from 'vitest';
import { certificate } from './certificate.mts';
import { OVER_TLS } from './tls.mts';

export const HOST = '127.0.0.1';

/** Starts a `net`, `http` or `https` server and resolves with its port. */
export async function listen(server) {
  const sockets = new Set();
  server.on('connection', (socket) => {
    sockets.add(socket);
    socket.on('close', () => sockets.delete(socket));
  });
  onTestFinished(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });
  await once(server.listen(0, HOST), 'listening');
  return server.address().port;
}

/** Ends a WebSocket server and its sockets when the test finishes. Returns the server. */
export function closeAfterTest(server) {
  onTestFinished(() => {
    server.close();
    for (const socket of server.clients ?? []) socket.terminate();
  });
  return server;
}

/** Starts a fleetws server on a port of its own. */
export async function startServer(given = {}) {
  const options = OVER_TLS ? { tls: certificate(), ...given } : given;
  const server = closeAfterTest(new Server({ host: HOST, port: 0, ...options }));
  await once(server, 'listening');
  const { port } = server.address();
  return { server, port, url: `${options.tls ? 'wss' : 'ws'}://${HOST}:${port}` };
}

/** Makes a socket send every message back. */
export function echo(socket) {
  socket.on('message', (data, isBinary) => socket.send(data, { binary: isBinary }));
}

export async function startEchoServer(options = {}) {
  const started = await startServer(options);
  started.server.on('connection', echo);
  return started;
}

/** Creates a client that trusts the test certificate, without waiting for it to open. */
export function dial(url, options = {}, Client = WebSocket) {
  const trust = String(url).startsWith('wss:') ? { ca: certificate().cert } : {};
  const client = new Client(url, { ...trust, ...options });
  onTestFinished(() => {
    client.on('error', () => {});
    client.terminate();
  });
  return client;
}

/** Resolves with an open client. If the server speaks first, use `dial` and listen at once. */
export async function connect(url, options = {}, Client = WebSocket) {
  const client = dial(url, options, Client);
  await once(client, 'open');
  return client;
}

/** Connects one more client to a started server, and resolves with both ends. */
export async function connectPair({ server, url }, options = {}, Client = WebSocket) {
  const [[socket, request], client] = await Promise.all([
    once(server, 'connection'),
    connect(url, options, Client),
  ]);
  return { socket, request, client };
}

/** Starts a server with one client. `socket` is the server's end. */
export async function startPair(serverOptions = {}, clientOptions = {}) {
  const started = await startServer(serverOptions);
  return { ...started, ...(await connectPair(started, clientOptions)) };
}
