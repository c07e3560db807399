import type { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { getSystemErrorName } from 'node:util';
import { engine, forcedBy, messageOf, unavailable } from '../engine/index.js';
import { AsyncScope } from '../util/async-scope.js';
import { borrow } from './handover.js';
import { useNativeDriver } from './native/native-driver.js';
import { attachStream } from './node/hooks.js';
import { canBorrow, handleOf, isBorrowable, isUnshared, serverOf } from './node/tcp-socket.js';
import { canBorrowTls, isTlsOverTcp } from './node/tls-socket.js';
import { Scheduler, WindowScheduler } from './scheduler.js';
import { streamDriver } from './stream-driver.js';
import { threadSettingsFor } from './thread-count.js';
import { noteTlsRefusal, TlsBorrower } from './tls-borrower.js';
import type { Transport } from './transport.js';

export type IoPath = 'uring' | 'epoll' | 'stream';

const forced = forcedBy<IoPath>('FLEETWS_IO', ['uring', 'epoll', 'stream']);
const immediate = new Scheduler();
const others = new Map<string, Scheduler>();
let whyNoReactor = '';
let whyNoOpenSsl: string | undefined;

try {
  if (forced === 'stream') throw new Error('FLEETWS_IO is set to stream');
  if (!engine.io) throw new Error('it needs the native engine, on Linux');
  if (!canBorrow.holds) throw new Error(canBorrow.failure);
  immediate.openReactor(engine.io);
  whyNoOpenSsl = engine.io.openTls();
  if (forced !== 'epoll') engine.io.openRing();
  if (forced === 'uring' && whyNotUring()) throw new Error(whyNotUring());
} catch (error) {
  if (forced && forced !== 'stream') throw unavailable(`FLEETWS_IO=${forced}`, error);
  whyNoReactor = messageOf(error);
}

/** Why the addon does not do the I/O of plain TCP sockets, if it does not. */
export function whyNotEpoll(): string | undefined {
  return immediate.reactor ? canBorrow.failure : whyNoReactor;
}

/** Why it does not batch that I/O through io_uring, if it does not. */
export function whyNotUring(): string | undefined {
  const status = immediate.reactor?.io.ringStatus();
  if (!status || whyNotEpoll()) return whyNotEpoll();
  if (forced === 'epoll') return 'FLEETWS_IO is set to epoll';
  return `io_uring failed with ${getSystemErrorName(status)}`;
}

/** Why it does not carry TLS connections, if it does not. */
export function whyNotTls(): string | undefined {
  return whyNotEpoll() ?? whyNoOpenSsl ?? canBorrowTls.failure;
}

/** How plain TCP sockets are served now. */
export function ioPath(): IoPath {
  if (whyNotEpoll()) return 'stream';
  return whyNotUring() ? 'epoll' : 'uring';
}

/**
 * Servers with the same `batchWindow` and `ioThreads` share their wake-ups and their threads. Clients
 * have neither. Throws if the system refuses.
 */
export function schedulerFor(batchWindow = 0, ioThreads: number | 'auto' = 0): Scheduler {
  const io = immediate.reactor?.io;
  const threads = io && threadSettingsFor(ioThreads);
  if (batchWindow === 0 && !threads) return immediate;
  const key = `${batchWindow} ${threads?.limit}`;
  let scheduler = others.get(key);
  if (!scheduler) {
    scheduler = batchWindow === 0 ? new Scheduler() : new WindowScheduler(batchWindow);
    if (io) scheduler.openReactor(io, threads);
    others.set(key, scheduler);
  }
  return scheduler;
}

/** Gives `transport` the fastest driver that `stream` allows. `rules` is a sum of ParserRule. */
export function openTransport(
  transport: Transport,
  stream: Duplex & Partial<Pick<Socket, 'setTimeout' | 'setNoDelay'>>,
  rules: number,
): void {
  const { reactor } = transport.host.scheduler;
  stream.setTimeout?.(0);
  stream.setNoDelay?.();
  transport.channel = engine.openChannel(rules);
  if (
    reactor &&
    isBorrowable(stream) &&
    reactor.poller.watch(transport.channel, handleOf(stream).fd)
  ) {
    // A dialled socket keeps its caller's context. An accepted one has none, like the reactor.
    if (!serverOf(stream)) transport.scope = new AsyncScope('FLEETWS_SOCKET');
    useNativeDriver(transport);
    borrow(transport, stream);
    return;
  }

  const wantsTls = reactor && 'encrypted' in stream && !whyNotTls();
  const wasUnshared = isUnshared(stream);
  transport.driver = streamDriver;
  attachStream(transport, stream);
  if (!wantsTls) return;
  if (wasUnshared && isTlsOverTcp(stream))
    transport.tlsBorrower = new TlsBorrower(stream, transport);
  else noteTlsRefusal('it is not straight over TCP, or its TLSSocket is shared');
}
