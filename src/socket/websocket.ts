import type { ClientRequest, ClientRequestArgs, IncomingMessage } from 'node:http';
import type { Duplex, Readable, Writable } from 'node:stream';
import { DEFLATE_EXTENSION } from '../protocol/deflate-negotiation.js';
import { Opcode } from '../protocol/frame.js';
import { compactListeners } from '../transport/node/emitter.js';
import type { WriteCallback } from '../transport/output/write-callbacks.js';
import type { CodedError } from '../util/coded-error.js';
import { Emitter } from '../util/emitter.js';
import { checkInteger } from '../util/validate.js';
import { adopt, type FromSocketOptions, resolveAdoption } from './adopt.js';
import { close, terminate } from './close.js';
import { Connection } from './connection.js';
import { Dialer } from './dial/dialer.js';
import { type ClientOptions, resolveClientOptions } from './dial/options.js';
import {
  addHandler,
  type CloseEvent,
  type ErrorEvent,
  type Event,
  type EventHandler,
  type EventListenerOptions,
  handlerAttribute,
  type MessageEvent,
  removeHandler,
  type WebSocketEventMap,
} from './event-target.js';
import { BINARY_TYPES, type BinaryType, type RawData } from './inbound/binary-type.js';
import { type Message, MessageIterator } from './inbound/message-iterator.js';
import { setMaxPayload, setPaused } from './inbound/read.js';
import { kConnection } from './keys.js';
import { open } from './open.js';
import type { MaskOptions, SlowConsumerAction, SocketOptions } from './options.js';
import { checkKey, sendLatest } from './outbound/latest-queue.js';
import { MessageWriter } from './outbound/message-writer.js';
import { type Sendable, toPayload } from './outbound/payload.js';
import { SendFlag } from './outbound/sender.js';
import { send } from './outbound/write.js';
import { sendControl } from './ping.js';
import { notOpen, ReadyState, STATE_NAMES } from './ready-state.js';
import { Status } from './status.js';

export interface SendOptions {
  /** By default, everything but strings and numbers is sent as binary. */
  binary?: boolean | undefined;
  /** Whether to compress, if compression was agreed. Default `true`. */
  compress?: boolean | undefined;
  /** `false` sends a fragment, which later calls continue. Default `true`. */
  fin?: boolean | undefined;
  /** A key. While the peer is behind, the message waits, and a newer one with this key replaces it. */
  latest?: string | undefined;
  /** By default, clients mask and servers do not. */
  mask?: boolean | undefined;
}

/**
 * A boolean: `false` asks you to wait for `drain`, or says that the message was not sent. `ws`
 * returns nothing here, and a narrower type would break overrides and callbacks written for it.
 */
// biome-ignore lint/suspicious/noExplicitAny: see above
export type SendResult = any;

export interface SocketEvents {
  open: [];
  message: [data: RawData, isBinary: boolean];
  /** A message above `streamThreshold`, while it arrives. Text comes out as strings. */
  stream: [stream: Readable, isBinary: boolean];
  ping: [data: Buffer];
  pong: [data: Buffer];
  /** Everything that was waiting for the peer has been written. */
  drain: [];
  /** A message was not sent, because `maxBufferedAmount` was reached. */
  slowConsumer: [action: SlowConsumerAction];
  error: [error: CodedError];
  close: [code: number, reason: Buffer];
  upgrade: [response: IncomingMessage];
  redirect: [url: string, request: ClientRequest];
  'unexpected-response': [request: ClientRequest, response: IncomingMessage];
}

/** The errors of this and of `send` are plain, exactly as in @types/ws. */
type ControlCallback = (error: Error) => void;

const kDialer = Symbol('fleetws.dialer');

/** One end of a WebSocket connection: a client that you create, or a socket that a server accepted. */
// biome-ignore lint/suspicious/noUnsafeDeclarationMerging: the attributes are defined on the prototype
export class WebSocket extends Emitter<SocketEvents> {
  declare static readonly CONNECTING: 0;
  declare static readonly OPEN: 1;
  declare static readonly CLOSING: 2;
  declare static readonly CLOSED: 3;
  declare readonly CONNECTING: 0;
  declare readonly OPEN: 1;
  declare readonly CLOSING: 2;
  declare readonly CLOSED: 3;

  /** @internal */
  declare readonly [kConnection]: Connection;
  /** @internal */
  declare readonly [kDialer]: Dialer | undefined;

  constructor(address: null);
  /** @internal */
  constructor(address: null, protocols: undefined, options: SocketOptions);
  constructor(address: string | URL, options?: ClientOptions | ClientRequestArgs);
  constructor(
    address: string | URL,
    protocols?: string | string[],
    options?: ClientOptions | ClientRequestArgs,
  );
  constructor(address: string | URL | null, protocols?: unknown, options?: object) {
    super();
    compactListeners(this);
    if (address === null) {
      this[kConnection] = new Connection(this, true, options ?? {});
      return;
    }
    const settings = resolveClientOptions(protocols, options);
    this[kConnection] = new Connection(this, false, settings);
    this[kDialer] = new Dialer(this, settings);
    this[kDialer].dial(address);
  }

  /** An open socket on a stream whose handshake you have done. It emits no `open` event. */
  static fromSocket<Class extends typeof WebSocket>(
    this: Class,
    stream: Duplex,
    options: FromSocketOptions,
  ): InstanceType<Class> {
    const settings = resolveAdoption(stream, options);
    const socket = new this(null, undefined, settings);
    adopt(socket[kConnection], stream, settings);
    return socket as InstanceType<Class>;
  }

  get readyState(): 0 | 1 | 2 | 3 {
    return this[kConnection].readyState;
  }

  /** The form in which binary messages arrive. */
  get binaryType(): Exclude<BinaryType, 'blob'> {
    // As in @types/ws, 'blob' is left out here, so that `RawData` need not include Blob.
    return this[kConnection].binaryType as Exclude<BinaryType, 'blob'>;
  }

  set binaryType(type: BinaryType) {
    if (BINARY_TYPES.includes(type)) this[kConnection].binaryType = type;
  }

  /** Bytes that have been sent and are still waiting for the peer. */
  get bufferedAmount(): number {
    return this[kConnection].bufferedAmount;
  }

  get extensions(): string {
    const { plugins, compression } = this[kConnection];
    return [...(plugins?.names ?? []), ...(compression ? [DEFLATE_EXTENSION] : [])].join(', ');
  }

  get isPaused(): boolean {
    return this[kConnection].has(Status.Paused);
  }

  get protocol(): string {
    return this[kConnection].protocol;
  }

  /** The address that a client connects to. Accepted sockets have none. */
  get url(): string {
    return this[kDialer]?.url as string;
  }

  /** Milliseconds from the last answered ping, the heartbeat's or yours, to its pong. */
  get roundTripTime(): number | undefined {
    return this[kConnection].roundTripTime;
  }

  set roundTripTime(value: number | undefined) {
    // A program that keeps its own figure under this name gets to keep it.
    const own = { value, configurable: true, enumerable: true, writable: true };
    Object.defineProperty(this, 'roundTripTime', own);
  }

  /** Sends a message. The callback runs once, when it has been written or cannot be. */
  send(data: Sendable, callback?: (error?: Error) => void): SendResult;
  send(data: Sendable, options: SendOptions, callback?: (error?: Error) => void): SendResult;
  send(data: Sendable, second?: SendOptions | WriteCallback, third?: WriteCallback): SendResult {
    const connection = connected(this);
    const payload = toPayload(data);
    let flags = SendFlag.Final | SendFlag.Compress;
    if (typeof payload !== 'string') flags |= SendFlag.Binary;
    if (!connection.isServer) flags |= SendFlag.Mask;
    if (typeof second === 'function') return send(connection, payload, flags, second);
    const callback = typeof third === 'function' ? third : undefined;
    if (typeof second === 'object' && second !== null) {
      flags = applyOptions(flags, second);
      if (second.latest !== undefined)
        return sendLatest(connection, checkKey(second.latest), payload, flags, callback);
    }
    return send(connection, payload, flags, callback);
  }

  /**
   * Starts a message whose content you write bit by bit, binary unless you say otherwise. Other
   * messages wait until you end it. Destroying it midway closes the connection with 1011.
   */
  createMessageStream(options: Pick<SendOptions, 'binary' | 'compress'> = {}): Writable {
    const connection = connected(this);
    const flags =
      (options.binary === false ? 0 : SendFlag.Binary) |
      (options.compress === false ? 0 : SendFlag.Compress) |
      (connection.isServer ? 0 : SendFlag.Mask);
    return new MessageWriter(connection, flags);
  }

  ping(data?: unknown, mask?: boolean | ControlCallback, callback?: ControlCallback): void {
    sendPingOrPong(this, Opcode.Ping, data, mask, callback);
  }

  pong(data?: unknown, mask?: boolean | ControlCallback, callback?: ControlCallback): void {
    sendPingOrPong(this, Opcode.Pong, data, mask, callback);
  }

  /** Starts the closing handshake, behind everything that has been sent. */
  close(code?: number, reason?: string | Uint8Array): void {
    if (this[kConnection].driver) close(this[kConnection], code, reason);
    else this[kDialer]?.cancel();
  }

  /** Drops the connection without a handshake. */
  terminate(): void {
    if (this[kConnection].driver) terminate(this[kConnection]);
    else this[kDialer]?.cancel();
  }

  /** Stops reading. Messages that have been read already may still be emitted. */
  pause(): void {
    setPaused(this[kConnection], true);
  }

  resume(): void {
    setPaused(this[kConnection], false);
  }

  /** Changes `maxPayload` for this socket alone, as after a login. 0 removes the limit. */
  setMaxPayload(bytes: number): void {
    checkInteger('maxPayload', bytes ?? null, 0);
    setMaxPayload(connected(this), bytes);
  }

  /** The messages from now on. The peer is held back while the loop is busy. */
  [Symbol.asyncIterator](): AsyncIterableIterator<Message> {
    return new MessageIterator(this);
  }

  addEventListener<Type extends keyof WebSocketEventMap>(
    type: Type,
    listener: EventHandler<WebSocketEventMap[Type]>,
    options?: EventListenerOptions,
  ): void {
    addHandler(this, type, listener, Boolean(options?.once));
  }

  removeEventListener<Type extends keyof WebSocketEventMap>(
    type: Type,
    listener: EventHandler<WebSocketEventMap[Type]>,
  ): void {
    removeHandler(this, type, listener);
  }

  /**
   * Takes over a stream on which the handshake is done. The name is that of `ws`, because
   * frameworks call it and tracers wrap it.
   * @internal
   */
  setSocket(stream: Duplex, head: Buffer, options: SocketOptions & MaskOptions): void {
    open(this[kConnection], stream, head, options);
  }
}

/** Reading it as more would keep a socket from fitting where one from @types/ws is expected. */
// biome-ignore lint/suspicious/noExplicitAny: see above
type AnyHandler = (event: any) => void;

export interface WebSocket {
  get onopen(): AnyHandler | null;
  set onopen(handler: ((event: Event) => void) | null);
  get onmessage(): AnyHandler | null;
  set onmessage(handler: ((event: MessageEvent) => void) | null);
  get onerror(): AnyHandler | null;
  set onerror(handler: ((event: ErrorEvent) => void) | null);
  get onclose(): AnyHandler | null;
  set onclose(handler: ((event: CloseEvent) => void) | null);
}

function connected(socket: WebSocket): Connection {
  const connection = socket[kConnection];
  if (connection.readyState === ReadyState.Connecting) throw notOpen(ReadyState.Connecting);
  return connection;
}

/** As in `ws`, an option that is present counts, even if it is `undefined`. */
function applyOptions(defaults: number, options: SendOptions): number {
  let flags = defaults;
  if ('binary' in options) flags = withFlag(flags, SendFlag.Binary, options.binary);
  if ('compress' in options) flags = withFlag(flags, SendFlag.Compress, options.compress);
  if ('fin' in options) flags = withFlag(flags, SendFlag.Final, options.fin);
  if ('mask' in options) flags = withFlag(flags, SendFlag.Mask, options.mask);
  return flags;
}

function withFlag(flags: number, flag: SendFlag, on: boolean | undefined): number {
  return on ? flags | flag : flags & ~flag;
}

/** The callback may stand in for either of the arguments before it. */
function sendPingOrPong(socket: WebSocket, opcode: Opcode, ...args: unknown[]): void {
  const connection = connected(socket);
  const position = args.findIndex((argument) => typeof argument === 'function');
  const [data, mask = !connection.isServer] = position < 0 ? args : args.slice(0, position);
  const callback = position < 0 ? undefined : (args[position] as WriteCallback);
  sendControl(connection, opcode, toPayload(data), Boolean(mask), callback);
}

for (const [value, name] of STATE_NAMES.entries()) {
  Object.defineProperty(WebSocket, name, { value, enumerable: true });
  Object.defineProperty(WebSocket.prototype, name, { value, enumerable: true });
}

for (const type of ['open', 'message', 'error', 'close'] as const) {
  Object.defineProperty(WebSocket.prototype, `on${type}`, handlerAttribute(type));
}

// As in browsers, these show up in `for...in`.
for (const name of [
  'addEventListener',
  'binaryType',
  'bufferedAmount',
  'extensions',
  'isPaused',
  'protocol',
  'readyState',
  'removeEventListener',
  'url',
]) {
  Object.defineProperty(WebSocket.prototype, name, { enumerable: true });
}
