import type { Duplex } from 'node:stream';
import { underlyingSocketOf } from '../transport/node/internals.js';
import { clearTimeout, setTimeout } from '../util/real-timers.js';

/** Drops connections that take too long to become WebSockets. TLS counts from its TCP accept. */
export class HandshakeDeadlines {
  private readonly timers = new Map<Duplex, NodeJS.Timeout | undefined>();
  private readonly onClose: (this: Duplex) => void;

  /** With a `timeout` of 0, connections are only tracked. */
  constructor(private readonly timeout: number) {
    const deadlines = this;
    this.onClose = function () {
      deadlines.stop(this);
    };
  }

  /** A deadline that is running already is left as it is. */
  start(stream: Duplex): void {
    const socket = underlyingSocketOf(stream);
    if (this.timers.has(socket) || socket.destroyed) return;
    const timer = this.timeout > 0 ? setTimeout(destroy, this.timeout, socket).unref() : undefined;
    this.timers.set(socket, timer);
    socket.on('close', this.onClose);
  }

  stop(stream: Duplex): void {
    const socket = underlyingSocketOf(stream);
    clearTimeout(this.timers.get(socket));
    if (this.timers.delete(socket)) socket.off('close', this.onClose);
  }

  expireAll(): void {
    for (const socket of this.timers.keys()) socket.destroy();
  }
}

function destroy(stream: Duplex): void {
  stream.destroy();
}
