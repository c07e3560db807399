import type { Duplex } from 'node:stream';
import { clearTimeout, setTimeout } from '../util/real-timers.js';

/** A TLS socket and the TCP socket under it are one connection. */
function wireOf(stream: Duplex): Duplex {
  return (stream as { _parent?: Duplex })._parent ?? stream;
}

/** Drops connections that take too long to become WebSockets. */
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
    const wire = wireOf(stream);
    if (this.timers.has(wire) || wire.destroyed) return;
    const timer = this.timeout > 0 ? setTimeout(destroy, this.timeout, wire).unref() : undefined;
    this.timers.set(wire, timer);
    wire.on('close', this.onClose);
  }

  stop(stream: Duplex): void {
    const wire = wireOf(stream);
    clearTimeout(this.timers.get(wire));
    if (this.timers.delete(wire)) wire.off('close', this.onClose);
  }

  expireAll(): void {
    for (const wire of this.timers.keys()) wire.destroy();
  }
}

function destroy(stream: Duplex): void {
  stream.destroy();
}
