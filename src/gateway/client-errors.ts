import { withCode } from '../util/errors.js';
import { nextTick } from '../util/real-timers.js';

/** Tells the application what goes wrong with one connection or HTTP request. */
export class ClientErrors {
  /** Whether the application knows by now that replies do not arrive. */
  #lossIsKnown = false;

  constructor(private readonly emit: (error: Error) => void) {}

  /** For what ends the connection or the request. */
  fatal(error: Error): void {
    this.#lossIsKnown = true;
    this.emit(error);
  }

  /** For a reply that cannot be encoded. It is never emitted from within `write`. */
  invalidReply(error: Error): void {
    nextTick(this.emit, error);
  }

  /** For a connection that failed while it was closing, perhaps with replies still to be sent. */
  failedClose(error: Error): void {
    if (!this.#lossIsKnown) this.fatal(error);
  }

  /** For a reply that comes too late. Only the first is reported, and not from within `write`. */
  lateReply(why: string): void {
    if (this.#lossIsKnown) return;
    this.#lossIsKnown = true;
    nextTick(this.emit, withCode(new Error(`A reply was not sent: ${why}`), 'FLEETWS_ERR_CLOSED'));
  }
}
