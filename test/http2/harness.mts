// Servers on node:http2, and clients that reach them as RFC 8441 says.
import { once } from 'node:events';
import http2 from 'node:http2';
import { Server, WebSocket } from 'fleetws';
import { onTestFinished } from 'vitest';
import { certificate } from '../support/certificate.mts';
import { collectEvents } from '../support/events.mts';
import { closeAfterTest, HOST, listen } from '../support/servers.mts';

export const servePage = (request, response) => response.end(`HTTP/${request.httpVersion}`);

/** A server with TLS that serves pages through Node's compatibility API. */
export function pageServer(options = {}) {
  return http2.createSecureServer({ ...certificate(), ...options }, servePage);
}

export async function openSession(http, port, options = {}) {
  const scheme = 'setSecureContext' in http ? 'https' : 'http';
  const session = http2.connect(`${scheme}://${HOST}:${port}`, {
    ca: certificate().cert,
    ...options,
  });
  onTestFinished(() => void session.destroy());
  await once(session, 'remoteSettings');
  return session.on('error', () => {});
}

/** A fleetws server on `http`, and one connection to it. */
export async function startHttp2(options = {}, http = pageServer()) {
  const server = closeAfterTest(new Server({ server: http, ...options }));
  const port = await listen(http);
  return { server, http, port, session: await openSession(http, port) };
}

export function request(session, headers = {}) {
  const stream = session.request({
    ':method': 'CONNECT',
    ':protocol': 'websocket',
    ':path': '/',
    'sec-websocket-version': '13',
    ...headers,
  });
  return stream.on('error', () => {});
}

/** Resolves when a request for a WebSocket has been answered. */
export async function ask(session, headers = {}) {
  const stream = request(session, headers);
  const [responseHeaders] = await once(stream, 'response');
  return { stream, responseHeaders, status: responseHeaders[':status'] };
}

export async function dialHttp2(session, headers = {}, options = {}) {
  const { stream, responseHeaders, status } = await ask(session, headers);
  if (status !== 200) throw new Error(`Refused with ${status}`);
  const client = WebSocket.fromSocket(stream, { role: 'client', responseHeaders, ...options });
  return { client, stream, responseHeaders, events: collectEvents(client) };
}

/** One more WebSocket on the connection, with the server's end. */
export async function addPair({ server, session }, headers = {}, open = dialHttp2) {
  const [[socket, request, identity], end] = await Promise.all([
    once(server, 'connection'),
    open(session, headers),
  ]);
  return { socket, request, identity, ...end };
}
