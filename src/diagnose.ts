import { engine, whyNotNative } from './engine/index.js';
import { lastAcceptRefusal } from './transport/accept/acceptor.js';
import { lastListenRefusal, whyNotAccept } from './transport/accept/listen.js';
import { type IoPath, ioPath, whyNotEpoll, whyNotTls, whyNotUring } from './transport/index.js';
import {
  startedThreads,
  whyThreadRefused,
  whyTlsOnLoop,
} from './transport/native/threaded-reactor.js';
import { keepsListenersInObject } from './transport/node/emitter.js';
import { canFreeTlsInput } from './transport/node/tls-socket.js';
import { canFilterUpgrades } from './transport/node/upgrade-filter.js';
import { whyNoSpareCores } from './transport/thread-count.js';
import { lastTlsRefusal } from './transport/tls-borrower.js';

export interface Diagnosis {
  /** What parses, masks and compresses. */
  engine: 'native' | 'fallback';
  /** What moves the bytes of `ws://` connections. */
  transport: IoPath;
  /** What moves the bytes of `wss://` connections. */
  tlsTransport: IoPath;
  /** The I/O threads that have been started for this thread's servers. They start under load. */
  ioThreads: number;
  /** Each faster way that is not in use. The texts are for people, and may change. */
  unavailable: { name: string; reason: string }[];
}

/** Says which engine and transports this thread uses now, and why each faster one is not used. */
export function diagnose(): Diagnosis {
  const reasons = {
    'native engine': whyNotNative,
    epoll: whyNotEpoll(),
    io_uring: whyNotUring(),
    'native TLS': whyNotTls(),
    'native TLS for a recent connection': lastTlsRefusal,
    'compact idle TLS': canFreeTlsInput.failure,
    'I/O threads': whyNotEpoll() ?? whyNoSpareCores() ?? whyThreadRefused(),
    'I/O threads for TLS': whyTlsOnLoop(),
    'native accept': whyNotAccept(),
    'native accept for one server': [lastListenRefusal, lastAcceptRefusal]
      .filter(Boolean)
      .join('; '),
    'compact listener tables': keepsListenersInObject.failure,
    'plain HTTP for other upgrades': canFilterUpgrades.failure,
  };
  return {
    engine: engine.name,
    transport: ioPath(),
    tlsTransport: whyNotTls() ? 'stream' : ioPath(),
    ioThreads: startedThreads(),
    unavailable: Object.entries(reasons).flatMap(([name, reason]) =>
      reason ? { name, reason } : [],
    ),
  };
}
