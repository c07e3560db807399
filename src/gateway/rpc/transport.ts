import { connect, isIP, type Socket } from 'node:net';
import { type ConnectionOptions, connect as connectTls } from 'node:tls';
import type { PlatformSocket } from '../../client/platform.js';
import { Reconnector } from '../../client/reconnector.js';
import { CloseCode } from '../../protocol/close.js';
import { DEFAULT_MAX_PAYLOAD } from '../../protocol/limits.js';
import type { RpcTransport } from '../../rpc/client/transport.js';
import { ReadyState } from '../../socket/ready-state.js';
import { Emitter } from '../../util/emitter.js';
import { invalidOption } from '../../util/errors.js';
import { clearInterval, nextTick, setInterval } from '../../util/real-timers.js';
import { checkDelay, checkInteger, checkType } from '../../util/validate.js';
import { NORMAL_CLOSURE } from '../close-websocket.js';
import { type FramedSettings, FramedSocket } from '../framed-socket.js';
import { type FramingName, framingOf } from '../framing/index.js';
import { KEEP_ALIVE } from '../port.js';
import { FramedLink } from './link.js';

export interface TcpTransportOptions {
  framing: Exclude<FramingName, 'none'>;
  /** For `tls://` addresses. */
  tls?: ConnectionOptions | undefined;
  /** Of the server's messages. Default 100 MiB. */
  maxMessageSize?: number | undefined;
  /** Milliseconds between pings, with `'lines'` and `'text-net'`. By default, there are none. */
  pingInterval?: number | undefined;
  /** Drops a connection without traffic for this long, to connect again. No limit by default. */
  idleTimeout?: number | undefined;
}

interface DialSettings extends FramedSettings {
  readonly tls: ConnectionOptions | undefined;
  readonly pingInterval: number;
}

function dial(address: string | URL, tls: ConnectionOptions | undefined): Socket {
  const url = URL.canParse(`${address}`) ? new URL(address) : undefined;
  if (!url?.port || !['tcp:', 'tls:'].includes(url.protocol) || url.pathname.length > 1) {
    throw invalidOption('url', 'tcp://host:port or tls://host:port', `${address}`);
  }
  const host = url.hostname.replace(/^\[|\]$/g, '');
  const port = Number(url.port);
  const socket =
    url.protocol === 'tcp:'
      ? connect({ host, port })
      : connectTls({ servername: isIP(host) ? undefined : host, ...tls, host, port });
  return socket.setNoDelay().setKeepAlive(true, KEEP_ALIVE.keepAliveInitialDelay);
}

/** A TCP or TLS connection, with as much of a WebSocket's interface as reconnecting needs. */
class TcpClientSocket extends Emitter<Record<never, never>> implements PlatformSocket {
  readonly framed: FramedSocket;
  readonly url: string;
  readonly protocol = '';
  readonly extensions = '';
  binaryType = 'nodebuffer';
  #state: number = ReadyState.Connecting;
  #pinger: NodeJS.Timeout | undefined;

  constructor(url: string | URL, settings: DialSettings) {
    super();
    const socket = dial(url, settings.tls);
    this.url = `${url}`;
    this.framed = new FramedSocket(socket, settings);
    socket.once('encrypted' in socket ? 'secureConnect' : 'connect', () => this.#onOpen(settings));
    this.framed.on('message', (data) => this.emit('message', { data }));
    this.framed.once('end', (error) => this.#onEnd(error));
  }

  /** When the server has ended its side, nothing can be sent, though messages may still be due. */
  get readyState(): number {
    return this.#state === ReadyState.Open && !this.framed.isOpen
      ? ReadyState.Closing
      : this.#state;
  }

  get bufferedAmount(): number {
    return this.framed.stream.writableLength;
  }

  addEventListener(type: string, listener: (event: never) => void): void {
    this.on(type, listener as () => void);
  }

  /** Only the heartbeat comes this way. RPC writes through its link. */
  send(data: string | Uint8Array): void {
    this.framed.write(data);
  }

  close(): void {
    if (this.readyState === ReadyState.Connecting) this.framed.destroy();
    else this.framed.end();
  }

  terminate(): void {
    this.framed.destroy();
  }

  #onOpen({ framing: { ping }, pingInterval }: DialSettings): void {
    if (!this.framed.isOpen) return;
    if (ping && pingInterval > 0) {
      this.#pinger = setInterval(() => this.framed.write(ping), pingInterval).unref();
    }
    this.#state = ReadyState.Open;
    this.emit('open');
    this.framed.start();
  }

  #onEnd(error: Error | undefined): void {
    const code = error ? CloseCode.Abnormal : NORMAL_CLOSURE;
    clearInterval(this.#pinger);
    this.#state = ReadyState.Closed;
    // As on a WebSocket, the events never come from within `close`.
    nextTick(() => {
      if (error) this.emit('error', { error });
      this.emit('close', { code, reason: '', wasClean: !error });
    });
  }
}

/** Makes an RpcClient connect to `tcp://host:port` or `tls://host:port`. */
export function tcpTransport(options: TcpTransportOptions): RpcTransport {
  const name = (options?.framing ?? 'none') as FramingName;
  if (name === 'none') throw invalidOption('framing', 'one that marks messages', options?.framing);
  const { tls, maxMessageSize = DEFAULT_MAX_PAYLOAD, pingInterval = 0, idleTimeout = 0 } = options;
  const framing = framingOf(name);
  checkType('tls', tls, 'object');
  checkInteger('maxMessageSize', maxMessageSize, 1);
  checkDelay('pingInterval', pingInterval, 0);
  checkDelay('idleTimeout', idleTimeout, 0);
  if (pingInterval > 0 && !framing.ping) {
    throw invalidOption('pingInterval', `0, since ${name} has no ping`, pingInterval);
  }
  const settings = { framing, tls, maxMessageSize, pingInterval, idleTimeout };
  const platform = {
    binaryType: 'nodebuffer',
    dial: (url: string | URL) => new TcpClientSocket(url, settings),
  };
  const transport: Pick<RpcTransport, 'reconnector' | 'link'> = {
    reconnector: (url, reconnectOptions) => new Reconnector(platform, url, reconnectOptions),
    link: ({ framed }: TcpClientSocket) => new FramedLink(framed),
  };
  return transport as RpcTransport;
}
