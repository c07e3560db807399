import { type IncomingHttpHeaders, IncomingMessage } from 'node:http';
import type { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { Assumption } from './assumption.js';

/** The connection that a request came on. */
export interface RequestSource {
  /** Asking for it makes it. */
  readonly socket: Duplex;
  readonly remoteAddress: string | undefined;
}

interface Lazy {
  /** The request's text and the headers that a handshake needs, until all headers are made. */
  head: string | undefined;
  readonly essentials: IncomingHttpHeaders;
  readonly source: RequestSource;
}

const kLazy = Symbol('fleetws.request');

type Request = IncomingMessage & {
  [kLazy]?: Lazy;
  _addHeaderLines(rawHeaders: string[], count: number): void;
};

function define(request: Request, name: string, value: unknown): void {
  Object.defineProperty(request, name, {
    value,
    writable: true,
    enumerable: true,
    configurable: true,
  });
}

/** The addon has checked that each line is a name, a colon, spaces and a value. */
function makeHeaders(request: Request): void {
  const lazy = request[kLazy];
  if (lazy?.head === undefined) return;
  const { head } = lazy;
  lazy.head = undefined;
  const rawHeaders: string[] = [];
  for (let at = head.indexOf('\n') + 1; at < head.length - 2; ) {
    const colon = head.indexOf(':', at);
    const end = head.indexOf('\r', colon);
    rawHeaders.push(head.slice(at, colon), head.slice(colon + 1, end).trimStart());
    at = end + 2;
  }
  define(request, 'rawHeaders', rawHeaders);
  // It takes them for trailers once the request is complete.
  request.complete = false;
  request._addHeaderLines(rawHeaders, rawHeaders.length);
  request.complete = true;
}

class LazyRequest extends IncomingMessage {}

/** What Node's constructor assigns is ignored, since it runs before there is anything to be lazy about. */
function defineLazily(
  name: string,
  get: (this: Request) => unknown,
  set: (this: Request, value: unknown) => void,
): void {
  Object.defineProperty(LazyRequest.prototype, name, {
    configurable: true,
    get,
    set(this: Request, value: unknown) {
      if (this[kLazy]) set.call(this, value);
    },
  });
}

for (const name of ['socket', 'client']) {
  defineLazily(
    name,
    function () {
      return this[kLazy]?.source.socket;
    },
    function (value) {
      define(this, name, value);
    },
  );
}

defineLazily(
  'rawHeaders',
  function () {
    makeHeaders(this);
    return this[kLazy] ? this.rawHeaders : [];
  },
  function (value) {
    makeHeaders(this);
    define(this, 'rawHeaders', value);
  },
);

for (const name of ['headers', 'headersDistinct']) {
  defineLazily(
    name,
    function () {
      makeHeaders(this);
      return Reflect.get(IncomingMessage.prototype, name, this);
    },
    function (value) {
      makeHeaders(this);
      Reflect.set(IncomingMessage.prototype, name, value, this);
    },
  );
}

LazyRequest.prototype.constructor = IncomingMessage;

/** The request that Node would have made of `head`. Its headers and socket are made when read. */
export function createLazyRequest(
  head: string,
  url: string,
  essentials: IncomingHttpHeaders,
  source: RequestSource,
): IncomingMessage {
  const request = new LazyRequest(undefined as unknown as Socket) as Request & { upgrade: boolean };
  request[kLazy] = { head, essentials, source };
  request.httpVersionMajor = request.httpVersionMinor = 1;
  request.httpVersion = '1.1';
  request.method = 'GET';
  request.url = url;
  request.upgrade = request.complete = true;
  request.push(null);
  return request;
}

export const canMakeRequests: Assumption = new Assumption(
  'that an IncomingMessage can be given its headers late',
  () => {
    const source = { socket: {} as Duplex, remoteAddress: undefined };
    const request = createLazyRequest('GET / HTTP/1.1\r\nA: 1\r\na: 2\r\n\r\n', '/', {}, source);
    return (
      request.headers.a === '1, 2' &&
      request.rawHeaders.length === 4 &&
      request.socket === source.socket
    );
  },
);

/** `request.headers`, or as much of it as the handshake needs, if it has not been made. */
export function handshakeHeadersOf(request: IncomingMessage): IncomingHttpHeaders {
  const lazy = (request as Request)[kLazy];
  return lazy?.head === undefined ? request.headers : lazy.essentials;
}

/** The connection of a request, as far as it can be asked about without making a socket. */
export function peerOf(
  request: IncomingMessage,
): { remoteAddress?: string | undefined } | undefined {
  const lazy = (request as Request)[kLazy];
  return lazy && !Object.hasOwn(request, 'socket') ? lazy.source : request.socket;
}
