import type { Server as HttpServer } from 'node:http';
import { engine, unavailable } from '../../engine/index.js';
import { invalidOption } from '../../util/errors.js';
import { whyNotEpoll } from '../index.js';
import {
  canCountConnections,
  canInterceptListen,
  canMakeSocketsLate,
  canMakeSocketsLike,
  interceptListen,
} from '../node/http-server.js';
import { canMakeRequests } from '../node/lazy-request.js';
import type { Scheduler } from '../scheduler.js';
import { isClusterWorker } from '../thread-count.js';
import { type AcceptListener, Acceptor } from './acceptor.js';

const OTHER_WAY = 'this runtime listens in another way';

export interface ListenOptions {
  port?: number | undefined;
  host?: string | undefined;
  backlog?: number | undefined;
  reusePort?: boolean | undefined;
}

/** Why a server of this thread has left accepting to Node from the start, if one has. */
export let lastListenRefusal: string | undefined;

export function noteListenRefusal(reason: string): void {
  if (!whyNotAccept()) lastListenRefusal = reason;
}

/** Why the addon does not accept connections, if it does not. */
export function whyNotAccept(): string | undefined {
  return (
    whyNotEpoll() ??
    canCountConnections.failure ??
    canInterceptListen.failure ??
    canMakeSocketsLate.failure ??
    canMakeRequests.failure
  );
}

function nodeHasReusePort(): boolean {
  const [major, minor] = process.versions.node.split('.').map(Number);
  return major > 23 || (major === 23 && minor >= 1) || (major === 22 && minor >= 12);
}

/** Has `server` listen. With `accepting`, the addon accepts its connections where it can. */
export function listen(
  server: HttpServer,
  { port, host, backlog, reusePort }: ListenOptions,
  accepting: { scheduler: Scheduler; listener: AcceptListener } | undefined,
  onListening: (() => void) | undefined,
): void {
  // Where Node cannot share a port, it binds any port on the right address, and the addon moves that.
  const rebinder = reusePort && !nodeHasReusePort() ? engine.io : undefined;
  if (
    reusePort &&
    !(Number.isInteger(Number(port)) && Number(port) >= 0 && Number(port) <= 0xffff)
  ) {
    throw invalidOption('port', 'a TCP port, for "reusePort"', port);
  }
  if (reusePort && !rebinder && !nodeHasReusePort()) {
    throw unavailable('reusePort', 'it needs Node 22.12, or the native engine on Linux');
  }
  const isOurs = reusePort || !isClusterWorker();
  if (accepting && !isOurs) noteListenRefusal('it is in a cluster worker, without reusePort');
  const reactor = isOurs && !whyNotAccept() ? accepting?.scheduler.reactor : undefined;

  let intercepted = false;
  if (rebinder || reactor) {
    interceptListen(server, (handle, queueLength, listenInNode) => {
      intercepted = true;
      const status = rebinder?.rebindShared(handle.fd, Number(port)) ?? 0;
      if (status < 0) return status;
      if (!reactor || !accepting || !canMakeSocketsLike(handle)) return listenInNode();
      const { listener } = accepting;
      const acceptor = new Acceptor(server, reactor, listener, handle, listenInNode);
      listener.onStart(acceptor);
      return acceptor.listen(queueLength);
    });
  }
  if (reactor) {
    server.prependOnceListener('listening', () => {
      if (intercepted) return;
      const isUnix = typeof server.address() === 'string';
      noteListenRefusal(isUnix ? 'it listens on a Unix socket' : OTHER_WAY);
    });
  }
  if (!reusePort) {
    server.listen(port, host, backlog, onListening);
    return;
  }
  if (rebinder) {
    // Node was told of no port, so its error names none.
    server.prependListener('error', (error: NodeJS.ErrnoException) => {
      if (error.syscall === 'listen')
        Object.assign(error, { port: Number(port), message: `${error.message}:${port}` });
    });
    server.once('listening', () => {
      if (!intercepted) server.close().emit('error', unavailable('reusePort', OTHER_WAY));
    });
  }
  const where = rebinder ? { port: 0 } : { port, reusePort };
  server.listen(
    { ...where, host: host ?? undefined, backlog: backlog ?? undefined, exclusive: true },
    onListening,
  );
}
