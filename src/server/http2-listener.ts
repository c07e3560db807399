import type { IncomingHttpHeaders, IncomingMessage } from 'node:http';
import type {
  Http2Server,
  Http2ServerRequest,
  Http2ServerResponse,
  ServerHttp2Stream,
} from 'node:http2';
import type { Duplex } from 'node:stream';
import { speaksOnlyHttp2 } from '../transport/node/internals.js';
import { EMPTY } from '../util/bytes.js';
import { nextTick } from '../util/real-timers.js';
import { adoptHttp2, asksForWebSocket, isHandshaking } from './http2-handshake.js';

type UpgradeListener = (request: IncomingMessage, stream: Duplex, head: Buffer) => void;

const BY_SERVER = new WeakMap<object, Http2Listener>();

/** Gives an HTTP/2 server's requests for WebSockets to the listeners that want its upgrades. */
export class Http2Listener {
  private readonly listeners = new Set<UpgradeListener>();
  /** Node makes a request for each stream only if the server has had a `request` listener. */
  private readonly requests = new WeakMap<ServerHttp2Stream, Http2ServerRequest>();

  private constructor(private readonly server: Http2Server) {
    // Beside HTTP/1.1, this would move all the port's WebSockets, so it is the application's choice.
    if (speaksOnlyHttp2(server)) server.updateSettings({ enableConnectProtocol: true });
  }

  /** Nothing for any other kind of server. */
  static of(server: object): Http2Listener | undefined {
    if (!('updateSettings' in server)) return undefined;
    if (!BY_SERVER.has(server)) BY_SERVER.set(server, new Http2Listener(server as Http2Server));
    return BY_SERVER.get(server);
  }

  on(listener: UpgradeListener): void {
    if (this.listeners.size === 0) this.relay('on');
    this.listeners.add(listener);
  }

  off(listener: UpgradeListener): void {
    this.listeners.delete(listener);
    if (this.listeners.size === 0) this.relay('off');
  }

  private relay(method: 'on' | 'off'): void {
    this.server[method]('stream', this.onStream)[method]('connect', this.onConnect);
  }

  private readonly onConnect = (
    request: Http2ServerRequest,
    response: Http2ServerResponse | Duplex,
  ): void => {
    if (asksForWebSocket(request.headers)) {
      this.requests.set(request.stream, request);
    } else if (this.server.listenerCount('connect') === 1) {
      // What Node does with a CONNECT that nobody listens for.
      if ('writeHead' in response) response.writeHead(405).end();
      else response.destroy();
    }
  };

  private readonly onStream = (
    stream: ServerHttp2Stream,
    headers: IncomingHttpHeaders,
    _flags: number,
    rawHeaders: string[] = [],
  ): void => {
    if (!asksForWebSocket(headers)) return;
    // The application's own listeners come first, and keep what they answer or pass on themselves.
    nextTick(() => {
      if (stream.headersSent || stream.destroyed || isHandshaking(stream)) return;
      const http2: typeof import('node:http2') = require('node:http2');
      const request = (this.requests.get(stream) ??
        new http2.Http2ServerRequest(
          stream,
          headers,
          {},
          rawHeaders,
        )) as unknown as IncomingMessage;
      adoptHttp2(request);
      if (this.listeners.size === 0) stream.respond({ ':status': 503 }, { endStream: true });
      for (const listener of [...this.listeners]) listener(request, stream, EMPTY);
    });
  };
}
