import { type EventEmitter, errorMonitor } from 'node:events';
import { Duplex, type DuplexOptions } from 'node:stream';
import type { RawData } from '../socket/inbound/binary-type.js';
import { ReadyState } from '../socket/ready-state.js';
import type { WebSocket } from '../socket/websocket.js';
import type { PrivateFields } from './private-fields.js';

/** No more than is used, so that a socket typed by @types/ws fits too. */
type StreamableSocket = EventEmitter &
  Pick<WebSocket, 'close' | 'isPaused' | 'pause' | 'readyState' | 'resume' | 'send' | 'terminate'>;

type Done = (error?: Error | null) => void;

/**
 * A Duplex on which each write is a message, and each message a chunk. Ending it closes the socket
 * with a handshake; destroying it drops the connection. The socket may still be connecting.
 */
export function createWebSocketStream(socket: StreamableSocket, options?: DuplexOptions): Duplex {
  /** A socket that has failed closes by itself, and may still have to tell the peer why. */
  let failed = false;

  const whenConnected = (action: () => void): void => {
    if (socket.readyState === ReadyState.Connecting) socket.once('open', action);
    else action();
  };

  const finish = (done: Done): void => {
    const wire = (socket as StreamableSocket & PrivateFields)._socket;
    // Without one, the handshake has failed, and its error is on the way.
    if (!wire) return;
    if (wire.writableFinished) {
      done();
      if (duplex.readableEnded) duplex.destroy();
    } else {
      wire.once('finish', () => done());
      socket.close();
    }
  };

  const destroy = (cause: Error | null, done: Done): void => {
    if (socket.readyState === ReadyState.Closed) {
      done(cause);
      return;
    }
    let outcome = cause;
    socket.once('error', (error: Error) => {
      outcome = error;
    });
    socket.once('close', () => done(outcome));
    if (!failed) socket.terminate();
  };

  const duplex: Duplex = new Duplex({
    ...options,
    autoDestroy: false,
    emitClose: true,
    objectMode: false,
    writableObjectMode: false,
    read: () => socket.isPaused && socket.resume(),
    write: (chunk, _encoding, done) => whenConnected(() => socket.send(chunk, done)),
    final: (done) => whenConnected(() => finish(done)),
    destroy,
  });
  duplex.on('end', () => duplex.writableFinished && duplex.destroy());
  duplex.once(errorMonitor, () => duplex.destroy());

  socket.on('message', (data: RawData, isBinary: boolean) => {
    const asText = duplex.readableObjectMode && !isBinary;
    if (!duplex.push(asText ? data.toString() : data)) socket.pause();
  });
  socket.once('error', (error: Error) => {
    failed = true;
    duplex.destroy(error);
  });
  socket.once('close', () => duplex.destroyed || duplex.push(null));
  return duplex;
}
