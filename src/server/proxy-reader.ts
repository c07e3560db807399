import type { Server as NetServer, Socket } from 'node:net';
import { underlyingSocketOf } from '../transport/node/internals.js';
import { EMPTY } from '../util/bytes.js';
import type { ClientAddresses } from './client-address.js';
import { type ProxiedPeer, type ProxyHeader, parseProxyHeader } from './proxy-header.js';

function ignore(): void {}

/** From here on the socket names the client, and not the balancer, even after it has closed. */
function showPeer(socket: Socket, peer: ProxiedPeer | undefined): void {
  for (const [name, value] of Object.entries(peer ?? {})) {
    Object.defineProperty(socket, name, { value, configurable: true });
  }
}

/** Takes the PROXY header off each connection of a trusted proxy, before TLS or HTTP sees it. */
export class ProxyReader {
  private readonly waiting = new Set<Socket>();
  private readonly peers = new WeakMap<Socket, ProxiedPeer>();
  private readonly nodeListeners: ((socket: Socket) => void)[];
  private hasWarned = false;

  /** `server` must be new, with no listeners for `connection` but Node's own. */
  constructor(
    private readonly server: NetServer,
    private readonly addresses: ClientAddresses,
  ) {
    this.nodeListeners = server.listeners('connection') as ((socket: Socket) => void)[];
    server.removeAllListeners('connection').on('connection', (socket) => {
      if (addresses.isProxy(socket)) this.read(socket);
      else this.serve(socket);
    });
    server.prependListener('secureConnection', (socket: Socket) =>
      showPeer(socket, this.peers.get(underlyingSocketOf(socket))),
    );
  }

  /** Drops the connections that have yet to finish their header. */
  dropWaiting(): void {
    for (const socket of this.waiting) socket.destroy();
  }

  private read(socket: Socket): void {
    let header: ProxyHeader | undefined;
    /** The start of the header, until that can be parsed. The rest of it is only counted. */
    let start: Buffer = EMPTY;
    let received = 0;

    const onData = (chunk: Buffer): void => {
      received += chunk.length;
      if (!header) {
        start = Buffer.concat([start, chunk]);
        const result = parseProxyHeader(start);
        if (result === 'incomplete') return;
        if (result === 'malformed') return void this.reject(socket);
        header = result;
        start = EMPTY;
      }
      const excess = received - header.size;
      if (excess < 0) return;
      stop();
      // As on a new socket: nothing flows until someone listens.
      (socket as { readableFlowing: boolean | null }).readableFlowing = null;
      if (excess > 0) socket.unshift(chunk.subarray(-excess));
      this.admit(socket, header);
    };
    const onEnd = (): void => void socket.destroy();
    const stop = (): void => {
      this.waiting.delete(socket);
      socket.off('data', onData).off('end', onEnd).off('close', stop);
    };
    this.waiting.add(socket);
    socket.on('error', ignore).on('data', onData).on('end', onEnd).on('close', stop);
  }

  private admit(socket: Socket, { peer }: ProxyHeader): void {
    if (peer) this.peers.set(socket, peer);
    else this.addresses.distrust(socket);
    showPeer(socket, peer);
    this.serve(socket);
  }

  private serve(socket: Socket): void {
    for (const listener of this.nodeListeners) listener.call(this.server, socket);
  }

  /** It is nearly always the proxy's configuration, and so one warning says enough. */
  private reject(socket: Socket): void {
    if (!this.hasWarned) {
      const proxy = socket.remoteAddress ?? 'a Unix socket';
      const text = `Connections without a valid PROXY header are dropped, the first from ${proxy}`;
      process.emitWarning(text, { code: 'FLEETWS_ERR_PROXY_HEADER' });
    }
    this.hasWarned = true;
    socket.destroy();
  }
}
