import { BorrowResult } from '../engine/socket-io.js';
import { AsyncScope } from '../util/async-scope.js';
import { EMPTY } from '../util/bytes.js';
import { setImmediate } from '../util/real-timers.js';
import { Io } from './flags.js';
import { borrow } from './handover.js';
import { useNativeDriver } from './native/native-driver.js';
import { guardTlsSessions, ThreadedReactor } from './native/threaded-reactor.js';
import { handleOf, serverOf } from './node/tcp-socket.js';
import {
  canBorrowTls,
  canFreeTlsInput,
  isIdleTls,
  isWatched,
  type TlsSocket,
} from './node/tls-socket.js';
import { scopeFromTlsServer } from './tls-context.js';
import type { Transport } from './transport.js';

/** Why the last TLS connection that stayed with Node did so, if the cause was its own. */
export let lastTlsRefusal: string | undefined;

export function noteTlsRefusal(reason: string): void {
  lastTlsRefusal = reason;
}

/**
 * A TLS connection starts on the stream driver, because Node is still busy with the handshake's
 * last bytes. This borrows it at the first moment at which Node holds none in either direction.
 */
export class TlsBorrower {
  private scheduled = false;

  constructor(
    private readonly socket: TlsSocket,
    private readonly transport: Transport,
  ) {
    const server = serverOf(socket);
    // A dialled socket keeps its caller's context, and an accepted one its server's.
    transport.scope = server ? scopeFromTlsServer(server) : new AsyncScope('FLEETWS_SOCKET');
    this.trySoon();
  }

  afterRead(): void {
    // The first socket of a server that nobody was watching shows its context only here.
    this.transport.scope ??= new AsyncScope('FLEETWS_SOCKET');
    this.trySoon();
  }

  /** More of a read may be on its way, so this waits for the end of the turn. */
  trySoon(): void {
    if (this.scheduled) return;
    this.scheduled = true;
    setImmediate(() => {
      this.scheduled = false;
      if (this.transport.tlsBorrower) this.tryNow();
    });
  }

  tryNow(): void {
    const { socket, transport } = this;
    const { channel, reactor, scope } = transport;
    const isBusy = transport.has(Io.Blocked | Io.Paused) || !transport.driver.isWritable(transport);
    if (!scope || isBusy || !isIdleTls(socket)) return;
    if (isWatched(socket)) {
      this.giveUp('the application listens to its TLSSocket, or has set a time-out on it');
      return;
    }
    if (reactor instanceof ThreadedReactor) guardTlsSessions(socket, reactor.io);
    const result = reactor.io.borrowTls(
      socket.getFinished() ?? EMPTY,
      socket.getPeerFinished() ?? EMPTY,
      channel,
      canFreeTlsInput.holds ? 1 : 0,
    );
    if (result === BorrowResult.Busy) return;
    if (result === BorrowResult.Foreign) canBorrowTls.refute();
    if (result !== BorrowResult.Borrowed) {
      this.giveUp('its session was not found, as when it is older than fleetws');
    } else if (reactor.poller.watch(channel, handleOf(socket).fd)) {
      transport.tlsBorrower = undefined;
      transport.set(Io.Encrypted);
      useNativeDriver(transport);
      borrow(transport, socket);
    } else {
      reactor.io.cancelBorrow(channel);
      this.giveUp('epoll refused its socket');
    }
  }

  private giveUp(reason: string): void {
    this.transport.tlsBorrower = undefined;
    noteTlsRefusal(reason);
  }
}
