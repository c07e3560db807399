import type { EventEmitter } from 'node:events';
import type { IncomingMessage } from 'node:http';
import type { Duplex } from 'node:stream';
import { acceptKey, isOneLine } from '../protocol/handshake.js';
import { kConnection } from '../socket/keys.js';
import { openBare } from '../socket/open.js';
import { WebSocket } from '../socket/websocket.js';
import { BareSocket } from '../transport/accept/bare-socket.js';
import { isHttp2 } from '../transport/http2-stream.js';
import { hasTransport } from '../transport/node/hooks.js';
import { handshakeHeadersOf } from '../transport/node/lazy-request.js';
import { EMPTY } from '../util/bytes.js';
import type { Admission } from './admission.js';
import type { ConnectionRegistry } from './connection-registry.js';
import type { HandshakeDeadlines } from './deadlines.js';
import { publishRefusal, type RefusalReason, UPGRADES } from './diagnostics.js';
import { currentOf, duplexOf, type HandshakeStream, isOpen } from './handshake-stream.js';
import { acceptHttp2, adoptHttp2 } from './http2-handshake.js';
import type { ServerOptions } from './options.js';
import { Refusal, refuse } from './refusal.js';
import {
  agreeOnExtensions,
  checkUpgradeRequest,
  type Offer,
  readOffer,
} from './upgrade-request.js';

export type OnUpgraded = (
  socket: WebSocket,
  request: IncomingMessage,
  ...identity: [unknown?]
) => void;

/** What applications can override or listen to. */
interface PublicServer extends EventEmitter {
  readonly options: ServerOptions;
  shouldHandle(request: IncomingMessage): unknown;
}

export interface UpgraderHost {
  isRunning(): boolean;
  onAdded(socket: WebSocket): void;
}

const { setSocket } = WebSocket.prototype;

function fixedLines(request: IncomingMessage): string[] {
  const key = handshakeHeadersOf(request)['sec-websocket-key'] as string;
  return [
    'HTTP/1.1 101 Switching Protocols',
    'Upgrade: websocket',
    'Connection: Upgrade',
    `Sec-WebSocket-Accept: ${acceptKey(key)}`,
  ];
}

function destroySelf(this: Duplex): void {
  this.destroy();
}

/** Takes a server's upgrade requests through the handshake, to open sockets. */
export class Upgrader {
  constructor(
    private readonly server: PublicServer,
    private readonly admission: Admission,
    private readonly deadlines: HandshakeDeadlines,
    private readonly registry: ConnectionRegistry,
    private readonly host: UpgraderHost,
  ) {}

  /** Passes the new socket to `callback`, now or later, or else answers with an error. */
  upgrade(
    request: IncomingMessage,
    given: HandshakeStream,
    head: Buffer,
    callback: OnUpgraded,
  ): void {
    const http2 = adoptHttp2(request);
    const stream = http2 ?? given;
    if (!(stream instanceof BareSocket)) stream.on('error', destroySelf);
    const fault = checkUpgradeRequest(request, http2 !== undefined);
    if (!fault && !this.server.shouldHandle(request)) {
      this.refuse(request, stream, 'path', 400);
      return;
    }
    const offer = fault ?? readOffer(request, this.server.options);
    if (offer instanceof Refusal) {
      publishRefusal(this.server, request, 'malformed', offer.status);
      // A listener would write a response of HTTP/1.1, which HTTP/2 takes for a success.
      const handled =
        !http2 &&
        this.server.emit('wsClientError', new Error(offer.message), duplexOf(stream), request);
      if (!handled) refuse(stream, offer.status, offer.message, offer.headers);
      return;
    }
    if (!this.admission.passesOrigin(request, stream)) return;
    // A bare socket gets its deadline from its port.
    const mayWait = this.server.options.verifyClient || this.server.options.authenticate;
    if (mayWait && !(stream instanceof BareSocket)) this.deadlines.start(stream);
    this.admission.admit(request, stream, (...identity) => {
      const socket = this.accept(request, stream, http2 ? EMPTY : head, offer);
      if (!socket) return;
      if (UPGRADES.hasSubscribers) UPGRADES.publish({ server: this.server, socket, request });
      callback(socket, request, ...identity);
    });
  }

  private refuse(
    request: IncomingMessage,
    stream: HandshakeStream,
    reason: RefusalReason,
    status: number,
  ): void {
    publishRefusal(this.server, request, reason, status);
    refuse(stream, status);
  }

  private accept(
    request: IncomingMessage,
    stream: HandshakeStream,
    head: Buffer,
    offer: Offer,
  ): WebSocket | undefined {
    if (!isOpen(stream)) return void stream.destroy();
    if (!(stream instanceof BareSocket) && hasTransport(stream)) {
      throw new Error(
        'server.handleUpgrade() was called more than once with the same socket, possibly due to a misconfiguration',
      );
    }
    if (!this.host.isRunning()) return void this.refuse(request, stream, 'closing', 503);

    const { options } = this.server;
    const Class = options.WebSocket as unknown as new (...args: unknown[]) => WebSocket;
    const socket = new Class(null, undefined, options);
    const connection = socket[kConnection];
    const lines = isHttp2(stream) ? ['HTTP/2 200'] : fixedLines(request);
    const fixedCount = lines.length;
    const { protocols } = offer;
    if (protocols) {
      const [first] = protocols;
      const chosen = options.handleProtocols ? options.handleProtocols(protocols, request) : first;
      connection.protocol = chosen || '';
      if (chosen) lines.push(`Sec-WebSocket-Protocol: ${chosen}`);
    }
    try {
      const agreed = agreeOnExtensions(connection, offer, options);
      if (agreed) lines.push(`Sec-WebSocket-Extensions: ${agreed}`);
    } catch (error) {
      this.refuse(request, stream, 'error', 500);
      return void this.server.emit('admissionError', error, request);
    }
    // Only what the application or the client had a say in can hold a line break.
    const isOurs = !this.server.emit('headers', lines, request) && lines.length === fixedCount;
    // A listener may have closed the server.
    const isClosing = stream instanceof BareSocket && !this.host.isRunning();
    const isValid = isOurs || lines.every(isOneLine);
    if (isClosing || !isValid || (isHttp2(stream) && !acceptHttp2(stream, lines))) {
      connection.plugins?.close();
      return void this.refuse(
        request,
        stream,
        isClosing ? 'closing' : 'error',
        isClosing ? 503 : 500,
      );
    }

    const response = `${lines.join('\r\n')}\r\n\r\n`;
    const current = currentOf(stream);
    connection.host = this.registry;
    // Frameworks and tracers that wrap `setSocket` expect a stream.
    if (current instanceof BareSocket && !current.destroyed && socket.setSocket === setSocket) {
      this.deadlines.stop(current);
      openBare(connection, current, response, head, options);
    } else {
      const duplex = duplexOf(current);
      this.deadlines.stop(duplex);
      if (!isHttp2(duplex)) duplex.write(response);
      socket.setSocket(duplex.off('error', destroySelf), head, options);
    }
    this.registry.add(connection);
    this.admission.counter?.transfer(stream, connection);
    this.host.onAdded(socket);
    return socket;
  }
}
