// The handshake of RFC 8441: a WebSocket on one stream of an HTTP/2 connection.

import type { IncomingHttpHeaders, IncomingMessage, OutgoingHttpHeaders } from 'node:http';
import type { Http2ServerRequest, ServerHttp2Stream } from 'node:http2';
import type { describeRefusal } from '../protocol/handshake.js';

/** Headers about the connection, which HTTP/2 forbids. */
const HOP_BY_HOP = /^(connection|upgrade|keep-alive|proxy-connection|transfer-encoding)$/;

/** Milliseconds in which a client must take a refusal. It can withhold the window for ever. */
const REFUSAL_TIMEOUT = 2000;

const adopted = new WeakSet<ServerHttp2Stream>();

export function asksForWebSocket(headers: IncomingHttpHeaders): boolean {
  return headers[':method'] === 'CONNECT' && /^websocket$/i.test(`${headers[':protocol']}`);
}

/** The stream of an HTTP/2 request, which also gets the `host` header that HTTP/1.1 would have. */
export function adoptHttp2(request: IncomingMessage): ServerHttp2Stream | undefined {
  if (request.httpVersionMajor !== 2) return undefined;
  const { stream, headers } = request as unknown as Http2ServerRequest;
  if (!stream) return undefined;
  if (headers[':authority']) headers.host = headers[':authority'];
  adopted.add(stream);
  return stream;
}

export function isHandshaking(stream: ServerHttp2Stream): boolean {
  return adopted.has(stream);
}

function toFields(headers: Iterable<[string, unknown]>): OutgoingHttpHeaders {
  const fields: Record<string, string[]> = Object.create(null);
  for (const [given, value] of headers) {
    const name = given.toLowerCase();
    if (HOP_BY_HOP.test(name)) continue;
    fields[name] = [...(fields[name] ?? []), ...[value].flat().map((item) => `${item}`.trim())];
  }
  return fields;
}

/** Accepts, with the headers among `lines`. False if Node will not send those. */
export function acceptHttp2(stream: ServerHttp2Stream, lines: readonly string[]): boolean {
  const headers = lines.slice(1).map((line) => line.split(/:(.*)/, 2) as [string, string]);
  try {
    stream.respond({ ...toFields(headers), ':status': 200 });
    return true;
  } catch {
    return false;
  }
}

/** Ends this stream alone. Other streams of its connection go on. */
export function refuseHttp2(
  stream: ServerHttp2Stream,
  { code, headers, body }: ReturnType<typeof describeRefusal>,
): void {
  if (stream.headersSent || stream.closed || stream.destroyed) return;
  // Any status of 2xx would tell the client that it has been accepted.
  const status = code >= 300 && code <= 599 ? code : 500;
  try {
    stream.respond({ ...toFields(Object.entries(headers)), ':status': status });
  } catch {
    stream.respond({ ':status': status });
  }
  stream.setTimeout(REFUSAL_TIMEOUT, () => stream.destroy());
  if (stream.writable) stream.end(body, () => stream.close());
}
