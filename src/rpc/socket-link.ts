import type { WebSocket } from '../socket/websocket.js';
import { afterMicrotasks } from './after-microtasks.js';
import { CloseCode } from './peer/session.js';
import type { EncodedMessage, Link, LinkListener } from './wire/link.js';

/** A fleetws WebSocket, of a server or a client, as a link. */
export class SocketLink implements Link {
  #onSent: ((error?: Error) => void) | undefined;

  /** `mayDrop` says that the socket has `slowConsumer: 'drop'`. */
  constructor(
    readonly socket: WebSocket,
    private readonly mayDrop: boolean,
  ) {}

  get bufferedAmount(): number {
    return this.socket.bufferedAmount;
  }

  start(listener: LinkListener): void {
    const { socket } = this;
    socket.binaryType = 'nodebuffer';
    socket.on('message', (data, isBinary) => {
      listener.onMessage(isBinary ? (data as Buffer) : data.toString());
    });
    socket.on('drain', () => listener.onDrain());
    socket.on('close', (_code, reason) => listener.onClose(reason.toString()));
    if (!this.mayDrop) return;
    // A lost event is what the application asked for. A lost reply or piece of a stream is not.
    this.#onSent = (error?: NodeJS.ErrnoException) => {
      if (error?.code !== 'FLEETWS_ERR_SLOW_CONSUMER') return;
      this.close(CloseCode.PolicyViolation, 'Slow consumer');
      listener.onClose('Slow consumer');
    };
  }

  send(data: EncodedMessage): boolean {
    return this.socket.send(data, this.#onSent);
  }

  close(code: number, reason: string): void {
    this.socket.close(code, reason);
  }

  afterMicrotasks(callback: () => void): void {
    afterMicrotasks(callback);
  }

  setPaused(paused: boolean): void {
    if (paused) this.socket.pause();
    else this.socket.resume();
  }
}
