import type { PerMessageDeflateOptions } from '../protocol/deflate-negotiation.js';
import { DEFAULT_MAX_PAYLOAD, limitOf } from '../protocol/limits.js';
import { checkChoice, checkDelay, checkInteger, checkKeys } from '../util/validate.js';
import { checkExtensions, type Extension } from './extensions/extension.js';

export interface HeartbeatOptions {
  /** Milliseconds between pings to a silent peer. Default 30,000. */
  interval?: number | undefined;
  /** Milliseconds that a pinged peer may stay silent. Default 30,000. */
  timeout?: number | undefined;
}

export type SlowConsumerAction = 'close' | 'drop';

/** The options that servers and clients share. docs/reference/api.md explains each. */
export interface SocketOptions {
  allowSynchronousEvents?: boolean | undefined;
  autoPong?: boolean | undefined;
  closeTimeout?: number | undefined;
  maxBufferedChunks?: number | undefined;
  maxFragments?: number | undefined;
  maxPayload?: number | undefined;
  maxPendingAutoPongs?: number | undefined;
  perMessageDeflate?: boolean | PerMessageDeflateOptions | undefined;
  skipUTF8Validation?: boolean | undefined;
  /** Pings a silent peer, and drops it if it stays silent. On by default on servers only. */
  heartbeat?: boolean | HeartbeatOptions | undefined;
  /** Queued bytes at which `slowConsumer` applies; 0 for no limit. 64 MiB on servers. */
  maxBufferedAmount?: number | undefined;
  slowConsumer?: SlowConsumerAction | undefined;
  /** Messages with more payload than this are sent as fragments of this size. */
  fragmentSize?: number | undefined;
  /** While a socket has a `stream` listener, larger messages go to it. Default 64 KiB. */
  streamThreshold?: number | undefined;
  /** What `maxPayload` is for other messages; 0 for no limit. Default 4 GiB. */
  maxStreamPayload?: number | undefined;
  /** Plug-ins with the interface of the `websocket-extensions` package, in order of preference. */
  extensions?: readonly Extension[] | undefined;
}

export interface MaskOptions {
  /** Fills the four bytes of each masking key, instead of the system's random source. */
  generateMask?(mask: Buffer): void;
}

/** The defaults that `ws` has on both ends. */
export const SOCKET_DEFAULTS = {
  allowSynchronousEvents: true,
  autoPong: true,
  closeTimeout: 30_000,
  maxBufferedChunks: 256 * 1024,
  maxFragments: 16 * 1024,
  maxPayload: DEFAULT_MAX_PAYLOAD,
  maxPendingAutoPongs: 60,
  skipUTF8Validation: false,
} as const satisfies SocketOptions;

/** For the server's end of a connection. Clients have no limit. */
export const DEFAULT_MAX_BUFFERED_AMOUNT: number = 64 * 1024 * 1024;

/** V8 keeps integers up to this unboxed, which matters in fields that every socket has. */
const UNLIMITED_COUNT = 2 ** 30 - 1;

export function countLimitOf(
  options: SocketOptions,
  name: 'maxBufferedChunks' | 'maxFragments' | 'maxPendingAutoPongs',
): number {
  return limitOf(options[name], SOCKET_DEFAULTS[name], UNLIMITED_COUNT);
}

/** Checks what fleetws adds. The options of `ws` stay as lenient as they are there. */
export function checkSocketOptions(options: SocketOptions): void {
  const { heartbeat } = options;
  if (heartbeat !== undefined && typeof heartbeat !== 'boolean') {
    checkKeys('heartbeat', heartbeat, ['interval', 'timeout']);
    checkDelay('heartbeat.interval', heartbeat.interval, 1);
    checkDelay('heartbeat.timeout', heartbeat.timeout, 1);
  }
  checkInteger('maxBufferedAmount', options.maxBufferedAmount, 0);
  checkChoice('slowConsumer', options.slowConsumer, ['close', 'drop']);
  checkInteger('fragmentSize', options.fragmentSize, 1);
  checkInteger('streamThreshold', options.streamThreshold, 0);
  checkInteger('maxStreamPayload', options.maxStreamPayload, 0);
  checkExtensions(options.extensions);
}
