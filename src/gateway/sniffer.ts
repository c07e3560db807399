import type { Socket } from 'node:net';
import { clearTimeout, setImmediate, setTimeout } from '../util/real-timers.js';
import { ByteQueue } from './byte-queue.js';
import type { Detector } from './detectors.js';

/** A protocol that a gateway tells by its first bytes. */
export interface GatewayProtocol {
  detect: Detector;
  /** Takes the socket over. The bytes that `detect` saw are still to be read from it. */
  handle(socket: Socket): void;
}

export interface SniffSettings {
  readonly maxSniffBytes: number;
  /** How long the peer may be silent. */
  readonly sniffTimeout: number;
  /** How long it may take altogether. */
  readonly handshakeTimeout: number;
}

export interface SniffListener {
  /** No protocol has claimed the socket, from which `head` has been read. It may have ended. */
  onUnclaimed(socket: Socket, head: Buffer): void;
  /** The socket has failed or a detector has thrown. The socket is destroyed next. */
  onError(error: Error, socket: Socket): void;
}

/**
 * The first protocol that says yes. One that is undecided holds up those behind it, so that the
 * choice does not depend on how the bytes were split, until `final` makes that a no.
 */
export function choose(
  protocols: readonly GatewayProtocol[],
  bytes: Buffer,
  final: boolean,
): GatewayProtocol | 'undecided' | undefined {
  for (const protocol of protocols) {
    const verdict = protocol.detect(bytes);
    if (verdict) return protocol;
    if (verdict === undefined && !final) return 'undecided';
  }
  return undefined;
}

function ignore(): void {}

/** Reads from new sockets until it is clear who gets each. */
export class Sniffer {
  readonly #sockets = new Set<Socket>();

  constructor(
    private readonly settings: SniffSettings,
    private readonly listener: SniffListener,
  ) {}

  sniff(socket: Socket, protocols: readonly GatewayProtocol[]): void {
    const { maxSniffBytes, sniffTimeout, handshakeTimeout } = this.settings;
    const { listener } = this;
    const sockets = this.#sockets.add(socket);
    const queue = new ByteQueue();
    const silence = setTimeout(expire, sniffTimeout);
    const deadline = setTimeout(onDeadline, handshakeTimeout);
    let overdue = false;
    /** The final decision that is scheduled. Unsetting this cancels it. */
    let expiry: NodeJS.Immediate | undefined;

    /** Timers run before I/O. After a stall, bytes that have arrived in the meantime still count. */
    function expire(): void {
      const immediate = setImmediate(() => {
        if (expiry === immediate) decide(true);
      });
      expiry = immediate;
    }

    function onDeadline(): void {
      overdue = true;
      expire();
    }

    function stop(): void {
      sockets.delete(socket);
      clearTimeout(silence);
      clearTimeout(deadline);
      expiry = undefined;
      socket.off('data', onData).off('end', onEnd).off('error', onError).off('close', stop);
      // As on a new socket: nothing flows until someone listens.
      (socket as { readableFlowing: boolean | null }).readableFlowing = null;
    }

    function decide(final: boolean): void {
      const head = queue.bytes;
      let choice: ReturnType<typeof choose>;
      try {
        if (head.length > 0) choice = choose(protocols, head.subarray(0, maxSniffBytes), final);
      } catch (error) {
        return void onError(error as Error);
      }
      if (choice === 'undecided') return;
      stop();
      if (!choice) return void listener.onUnclaimed(socket, head);
      socket.unshift(head);
      choice.handle(socket);
    }

    function onData(chunk: Buffer): void {
      queue.push(chunk);
      silence.refresh();
      expiry = undefined;
      decide(overdue || queue.bytes.length >= maxSniffBytes);
    }

    function onEnd(): void {
      stop();
      listener.onUnclaimed(socket, queue.bytes);
    }

    function onError(error: Error): void {
      stop();
      listener.onError(error, socket);
      socket.destroy();
    }

    // Whoever gets the socket, a reset must not crash the process.
    socket.on('error', ignore);
    socket.on('data', onData).on('end', onEnd).on('error', onError).on('close', stop);
  }

  dropAll(): void {
    for (const socket of this.#sockets) socket.destroy();
  }
}
