import type { IncomingMessage } from 'node:http';
import { internalsOf, requireInternals } from '../../server/internals.js';
import type { Server } from '../../server/server.js';
import type { Drainer } from '../../server/shutdown.js';
import type { SharedMessage } from '../../socket/outbound/shared-message.js';
import type { WebSocket } from '../../socket/websocket.js';
import { toBuffer } from '../../util/bytes.js';
import type { Unchecked } from '../api.js';
import type { RpcError } from '../errors.js';
import { CloseCode } from '../peer/session.js';
import { SocketLink } from '../socket-link.js';
import type { EncodedMessage, Link } from '../wire/link.js';
import type { Call } from '../wire/messages.js';
import { ROOT } from './naming.js';

/** One message for many links. The first WebSocket frames it for all. */
export class Multicast {
  shared: SharedMessage | undefined;

  /** `latest` is the key by which it replaces a message that waits for a WebSocket. */
  constructor(
    readonly data: EncodedMessage,
    readonly latest?: string,
  ) {}
}

/** A link that a server accepted. It leaves its rooms by itself when it closes. */
export interface ServerLink extends Link {
  readonly socket: WebSocket | undefined;
  /** What a shutdown knows it by: its WebSocket or framed socket. */
  readonly carrier: object;
  join(room: string): void;
  leave(room: string): void;
  /** The answer to a call that makes no sense on such a link. */
  refusalOf?(call: Call): RpcError | undefined;
  /** Like `send`, but cheaper for many, and without word of congestion. */
  sendShared?(message: Multicast): void;
  /** Resolves when a room that was joined hears other processes. Nothing if there is no wait. */
  whenSubscribed?(room: string): Promise<void> | undefined;
}

/** A new link, with what is known about its client. */
export interface AcceptedLink {
  readonly link: ServerLink;
  /** The namespace that was asked for, unless its path was misspelt. */
  readonly name: string | undefined;
  readonly request?: IncomingMessage;
  readonly identity?: unknown;
}

/** A source of links, which also keeps their rooms. An RpcServer may have several. */
export interface LinkSource {
  /** A shutdown of the source passes its connections through `drainer`. */
  open(accept: (accepted: AcceptedLink) => void, drainer: Drainer): void;
  /** Stops passing on new links. */
  close(): void;
  /** `except` may hold links of other sources. */
  publish(room: string, data: EncodedMessage, except: readonly ServerLink[]): void;
  /** Hears other processes in a room even while it is empty, until the result is called. */
  keepSubscribed?(room: string): (() => void) | undefined;
}

export type AnyServer = Server<Unchecked, Unchecked, Unchecked>;

class WebSocketLink extends SocketLink implements ServerLink {
  constructor(
    socket: WebSocket,
    private readonly server: AnyServer,
  ) {
    super(socket, server.options.slowConsumer === 'drop');
  }

  get carrier(): object {
    return this.socket;
  }

  join(room: string): void {
    this.server.join(this.socket, room);
  }

  leave(room: string): void {
    this.server.leave(this.socket, room);
  }

  sendShared(message: Multicast): void {
    const { data } = message;
    const internals = requireInternals(this.server, 'Topics');
    message.shared ??= internals.share(toBuffer(data), typeof data !== 'string');
    // Even `slowConsumer: 'drop'` may not leave a hole. The client comes back for what it missed.
    if (internals.sendShared(this.socket, message.shared, message.latest)) return;
    this.close(CloseCode.PolicyViolation, 'Slow consumer');
  }

  whenSubscribed(room: string): Promise<void> | undefined {
    return internalsOf(this.server)?.broker?.whenSubscribed(room);
  }
}

/** A path as the URL standard writes it, and so as browsers send it. */
function normalizePath(path: string): string {
  const url = new URL('ws://host');
  url.pathname = path;
  return url.pathname;
}

function pathOf(request: IncomingMessage | undefined): string {
  return (request?.url ?? '/').split('?', 1)[0];
}

function decode(path: string): string {
  try {
    return decodeURI(path);
  } catch {
    return path;
  }
}

/** The sockets of a WebSocket server, with its rooms, and so with its adapter. */
export class WebSocketLinkSource implements LinkSource {
  #accept: ((accepted: AcceptedLink) => void) | undefined;
  #drainer: Drainer | undefined;
  /** The root namespace's path, and the same without a slash at the end. */
  readonly #root: string;
  readonly #prefix: string;

  constructor(
    private readonly server: AnyServer,
    path: string,
  ) {
    this.#root = normalizePath(path);
    this.#prefix = this.#root.replace(/\/$/, '');
  }

  readonly #onConnection = (socket: WebSocket, request?: IncomingMessage, identity?: unknown) => {
    // An earlier listener may have turned it away.
    if (socket.readyState !== socket.OPEN) return;
    // Other paths are the application's, or another RpcServer's.
    if (!this.#covers(pathOf(request))) return;
    const link = new WebSocketLink(socket, this.server);
    this.#accept?.({ link, name: this.nameOf(request), request, identity });
  };

  #covers(path: string): boolean {
    return path === this.#prefix || path.startsWith(`${this.#prefix}/`);
  }

  /** A namespace has one spelling, so that no other gets past a check of the request's URL. */
  nameOf(request: IncomingMessage | undefined): string | undefined {
    const path = pathOf(request);
    if (path === this.#root) return ROOT;
    if (!this.#covers(path)) return undefined;
    const name = decode(path.slice(this.#prefix.length));
    return name !== ROOT && normalizePath(this.#prefix + name) === path ? name : undefined;
  }

  open(accept: (accepted: AcceptedLink) => void, drainer: Drainer): void {
    this.#drainer = drainer;
    internalsOf(this.server)?.drainers.add(drainer);
    this.#accept = accept;
    this.server.on('connection', this.#onConnection);
  }

  close(): void {
    this.server.off('connection', this.#onConnection);
    internalsOf(this.server)?.drainers.delete(this.#drainer as Drainer);
  }

  publish(room: string, data: EncodedMessage, except: readonly ServerLink[]): void {
    this.server.publish(room, data, { except: except.flatMap(({ socket }) => socket ?? []) });
  }

  keepSubscribed(room: string): (() => void) | undefined {
    return internalsOf(this.server)?.broker?.keepSubscribed(room);
  }
}
