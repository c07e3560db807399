import { AsyncScope } from '../util/async-scope.js';
import { setTimeout } from '../util/real-timers.js';
import { Handover } from './handover.js';
import type { Input } from './input/input.js';
import { NativeTransport } from './native/native-transport.js';
import { canShed, isUntouched } from './node/shed-socket.js';
import type { Transport } from './transport.js';

/** A connection that ends within one or two of these is spared the cost of shedding. */
const PERIOD = 50;

/** Sheds the `net.Socket` of connections that last, on a port that the server owns. */
export class Shedder {
  private readonly neutralScope = new AsyncScope('FLEETWS_SOCKET');
  private young = new Map<Input, NativeTransport>();
  private old = new Map<Input, NativeTransport>();
  private scheduled = false;

  add(transport: Transport): void {
    if (!(transport instanceof NativeTransport) || !canShed.holds) return;
    this.young.set(transport.input, transport);
    this.schedule();
  }

  /** Lets a closed connection be collected while that is still cheap. */
  remove({ input }: Transport): void {
    if (!this.young.delete(input)) this.old.delete(input);
  }

  private schedule(): void {
    if (this.scheduled) return;
    this.scheduled = true;
    setTimeout(() => this.sweep(), PERIOD).unref();
  }

  private sweep(): void {
    this.scheduled = false;
    for (const { channel, nodeSide } of this.old.values()) {
      if (channel >= 0 && nodeSide instanceof Handover && isUntouched(nodeSide.socketFor())) {
        nodeSide.shed(this.neutralScope);
      }
    }
    this.old = this.young;
    this.young = new Map();
    if (this.old.size > 0) this.schedule();
  }
}
