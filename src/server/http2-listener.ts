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
import { refuse } from './refusal.js';

type UpgradeListener = (request: IncomingMessage, stream: Duplex, head: Buffer) => void;

const BY_SERVER = new WeakMap<object, Http2Listener>();

/**
 * Gives an HTTP/2 server's requests for WebSockets to the listeners that want its upgrades. It stays
 * when they have gone, since clients go on asking on their open connections.
 */
export class Http2Listener {
  private readonly listeners = new Set<UpgradeListener>();
  /** Node makes a request for each stream only if the server has had a `request` listener. */
  private readonly requests = new WeakMap<ServerHttp2Stream, Http2ServerRequest>();
  private readonly isOnlyHttp2: boolean;

  private constructor(private readonly server: Http2Server) {
    this.isOnlyHttp2 = speaksOnlyHttp2(server);
    // Beside HTTP/1.1, this would move all the port's WebSockets, so it is the application's choice.
    if (this.isOnlyHttp2) server.updateSettings({ enableConnectProtocol: true });
    server.on('stream', this.onStream).on('connect', this.onConnect);
  }

  /** Nothing for any other kind of server. */
  static of(server: object): Http2Listener | undefined {
    if (!('updateSettings' in server)) return undefined;
    if (!BY_SERVER.has(server)) BY_SERVER.set(server, new Http2Listener(server as Http2Server));
    return BY_SERVER.get(server);
  }

  on(listener: UpgradeListener): void {
    this.listeners.add(listener);
  }

  off(listener: UpgradeListener): void {
    this.listeners.delete(listener);
  }

  /**
   * An application that listens for these requests may answer them at any time. Without HTTP/1.1, its
   * `stream` listener is taken to be for pages, or else the WebSocket server would get nothing at all.
   */
  private isForApplication(stream: ServerHttp2Stream): boolean {
    if (stream.headersSent || isHandshaking(stream)) return true;
    if (this.server.listenerCount('connect') > 1) return true;
    const oursAndNodes = this.requests.has(stream) ? 2 : 1;
    return !this.isOnlyHttp2 && this.server.listenerCount('stream') > oursAndNodes;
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
    // All other listeners come first.
    nextTick(() => {
      if (stream.closed || stream.destroyed || this.isForApplication(stream)) return;
      const http2: typeof import('node:http2') = require('node:http2');
      const request = (this.requests.get(stream) ??
        new http2.Http2ServerRequest(
          stream,
          headers,
          {},
          rawHeaders,
        )) as unknown as IncomingMessage;
      adoptHttp2(request);
      if (this.listeners.size === 0) refuse(stream, 503);
      for (const listener of [...this.listeners]) listener(request, stream, EMPTY);
    });
  };
}
