import { type OutgoingHttpHeaders, type ServerResponse, STATUS_CODES } from 'node:http';
import { describeRefusal, formatRefusal } from '../protocol/handshake.js';
import { isHttp2 } from '../transport/http2-stream.js';
import { invalidOption } from '../util/errors.js';
import { duplexOf, type HandshakeStream } from './handshake-stream.js';
import { refuseHttp2 } from './http2-handshake.js';

/** Throw this from `authenticate` to answer with a status, text and headers of your choice. */
export class Refusal extends Error {
  override readonly name = 'Refusal';

  constructor(
    readonly status: number,
    message: string = STATUS_CODES[status] ?? 'Refused',
    readonly headers: OutgoingHttpHeaders = {},
  ) {
    super(message);
    if (!Number.isInteger(status) || status < 300 || status > 599) {
      throw invalidOption('status', 'an HTTP status from 300 to 599', status);
    }
  }
}

/** The headers of a refusal. Its text is plain unless they say otherwise, in whatever case. */
export function headersOf({ headers }: Refusal): OutgoingHttpHeaders {
  const entries = Object.entries(headers).map(([name, value]) => [
    name.replace(/^content-type$/i, 'Content-Type'),
    value,
  ]);
  return { 'Content-Type': 'text/plain; charset=utf-8', ...Object.fromEntries(entries) };
}

/** Where a request is answered: on its stream if it is an upgrade, or else through Node. */
export type Responder = HandshakeStream | ServerResponse;

function refusePlainRequest(
  response: ServerResponse,
  refusal: ReturnType<typeof describeRefusal>,
): void {
  if (response.headersSent) return;
  for (const [name, value] of Object.entries(refusal.headers)) {
    try {
      response.setHeader(name, value as string);
    } catch {
      // As in a refused upgrade, a header that cannot be written is left out.
    }
  }
  response.writeHead(refusal.code).end(refusal.body);
}

/** Answers a request with an HTTP error, and closes its connection. */
export function refuse(
  handshake: Responder,
  status: number,
  text?: string,
  headers?: OutgoingHttpHeaders,
): void {
  if ('writeHead' in handshake) {
    refusePlainRequest(handshake, describeRefusal(status, text, headers));
    return;
  }
  const stream = duplexOf(handshake);
  if (isHttp2(stream)) refuseHttp2(stream, describeRefusal(status, text, headers));
  else if (!stream.writable) stream.destroy();
  else stream.once('finish', () => stream.destroy()).end(formatRefusal(status, text, headers));
}
