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
import { autoThreads, whyNoSpareCores } from './transport/thread-count.js';
import { lastTlsRefusal } from './transport/tls-borrower.js';

export interface Diagnosis {
  /** What parses, masks and compresses. */
  engine: 'native' | 'fallback';
  /** What moves the bytes of `ws://` connections. */
  transport: IoPath;
  /** What moves the bytes of `wss://` connections. */
  tlsTransport: IoPath;
  /** Those of this thread's servers. */
  ioThreads: {
    /** How many load has started so far. */
    started: number;
    /** The most that `ioThreads: 'auto'` uses here. If that is 0, `reason` says why, for people. */
    auto: number;
    reason?: string;
  };
  /** Each faster way that is not in use. The texts are for people, and may change. */
  unavailable: { name: string; reason: string }[];
}

function describeThreads(): Diagnosis['ioThreads'] {
  const started = startedThreads();
  const reason = whyNotEpoll() ?? whyNoSpareCores();
  return reason ? { started, auto: 0, reason } : { started, auto: autoThreads() };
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
    'more I/O threads': whyThreadRefused(),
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
    ioThreads: describeThreads(),
    unavailable: Object.entries(reasons).flatMap(([name, reason]) =>
      reason ? { name, reason } : [],
    ),
  };
}
