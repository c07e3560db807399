import type { Duplex } from 'node:stream';
import { getSystemErrorName } from 'node:util';
import type { FrameParser } from '../engine/engine.js';
import { engine, forcedBy, unavailable } from '../engine/index.js';
import { NativeTransport } from './native-transport.js';
import { Reactor } from './reactor.js';
import { StreamTransport, type TransportListener } from './stream-transport.js';
import { isIdleTcp } from './tcp-socket.js';

export type Transport = StreamTransport;
export type IoPath = 'uring' | 'epoll' | 'stream';

function createReactor(): Reactor | undefined {
  const forced = forcedBy<IoPath>('FLEETWS_IO', ['uring', 'epoll', 'stream']);
  if (forced === 'stream') return undefined;
  try {
    if (!engine.io) throw new Error('it needs the native engine, on Linux');
    const reactor = new Reactor(engine.io);
    const status = forced === 'epoll' ? 0 : engine.io.openRing();
    if (status < 0 && forced) throw new Error(`io_uring failed with ${getSystemErrorName(status)}`);
    return reactor;
  } catch (error) {
    if (forced) throw unavailable(`FLEETWS_IO=${forced}`, error);
    return undefined;
  }
}

const reactor = createReactor();

/** How plain TCP sockets are served now. All other streams take the `stream` path. */
export function ioPath(): IoPath {
  if (!reactor) return 'stream';
  return reactor.io.ringStatus() === 0 ? 'uring' : 'epoll';
}

/** The fastest transport that `stream` allows. */
export function createTransport(
  stream: Duplex,
  parser: FrameParser,
  listener: TransportListener,
): Transport {
  return reactor && isIdleTcp(stream)
    ? new NativeTransport(stream, parser, listener, reactor)
    : new StreamTransport(stream, parser, listener);
}
