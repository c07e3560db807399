// Keeps each match on one process. The primary reads the head of a connection's first request, and
// hands the connection itself to the worker that has the match. No message passes through the primary.
import { fork } from 'node:child_process';
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { createServer as createHttpServer } from 'node:http';
import { createServer } from 'node:net';
import { Server } from 'fleetws';

const MAX_HEAD_SIZE = 16 * 1024;
/** Connections that the primary holds, and those that may wait for one worker to take them. */
const MAX_WAITING = 4096;

export function matchOf(url) {
  return new URLSearchParams(/\?(.*)/.exec(url)?.[1]).get('match') || 'lobby';
}

/** The number of the worker that has the URL's match. */
export function workerOf(url, count) {
  return createHash('sha256').update(matchOf(url)).digest().readUInt32BE() % count;
}

function refuse(socket, status) {
  socket.end(`HTTP/1.1 ${status}\r\nConnection: close\r\n\r\n`, () => socket.destroy());
}

/** Calls `onHead` with all that has been read, which may go beyond the head, and reads no more. */
function readHead(socket, onHead) {
  let head = '';
  socket.on('data', (chunk) => {
    head += chunk.toString('latin1');
    const isWhole = head.slice(0, MAX_HEAD_SIZE).includes('\r\n\r\n');
    if (!isWhole && head.length < MAX_HEAD_SIZE) return;
    // A paused socket reads on until its buffer is full, and the worker would miss those bytes.
    // This fills the buffer, whose `highWaterMark` is 1.
    socket.pause().unshift(chunk);
    if (isWhole) onHead(head);
    else refuse(socket, '431 Request Header Fields Too Large');
  });
}

/**
 * For the primary: runs `file` in `count` processes, and replaces any that ends. Resolves when all are
 * ready, with a `net.Server` that has yet to listen, and a function that stops it and them.
 * `timeout` is the time that a connection has to reach a worker, and then to become a WebSocket.
 */
export async function startRouter(file, { count, timeout = 10_000 }) {
  const workers = [];
  let stopped = false;

  function start(index) {
    if (stopped) return;
    const child = fork(file, { env: { ...process.env, ROUTE: `${index},${count},${timeout}` } });
    const worker = { child, ready: false, waiting: 0 };
    workers[index] = worker;
    child.on('error', console.error);
    child.once('message', () => {
      worker.ready = true;
    });
    // One that cannot even start is not tried again at once.
    child.once('exit', () => setTimeout(start, worker.ready ? 0 : 1000, index).unref());
  }

  function handOver(socket, head) {
    const worker = workers[workerOf(head.split(' ', 2)[1], count)];
    if (!worker.ready || !worker.child.connected || worker.waiting >= MAX_WAITING)
      return refuse(socket, '503 Service Unavailable');
    worker.waiting++;
    // Without `keepOpen`, Node never closes a socket that is on its way to a worker that dies.
    worker.child.send({ head }, socket, { keepOpen: true }, () => {
      worker.waiting--;
      socket.destroy(); // Only this process's copy.
    });
  }

  const router = createServer({ highWaterMark: 1 }, (socket) => {
    const deadline = setTimeout(() => socket.destroy(), timeout).unref();
    socket.on('close', () => clearTimeout(deadline));
    socket.on('error', () => {});
    readHead(socket, (head) => handOver(socket, head));
  });
  router.maxConnections = MAX_WAITING;

  function stop() {
    stopped = true;
    router.close();
    for (const { child } of workers) child.kill();
  }

  for (let index = 0; index < count; index++) start(index);
  await Promise.all(
    workers.map(async ({ child }) => {
      await Promise.race([once(child, 'message'), once(child, 'exit')]);
      if (child.exitCode === null && !child.signalCode) return;
      stop();
      throw new Error('A worker did not start');
    }),
  );
  return { router, stop };
}

/** For a worker: a `Server` with these options, for the connections that the primary sends. */
export function createRoutedServer({ onRequest = (_, response) => response.end(), ...options }) {
  const [index, count, timeout] = process.env.ROUTE.split(',').map(Number);
  const http = createHttpServer((request, response) => {
    // The next request may be for another worker, so it needs a connection of its own.
    response.setHeader('Connection', 'close');
    onRequest(request, response);
  });
  const server = new Server({
    ioThreads: 0, // The other workers use the other cores.
    ...options,
    server: http,
    // A client can still send an upgrade right behind another request.
    verifyClient: ({ req }, done) => done(workerOf(req.url, count) === index, 421),
  });

  // An HTTP server that does not listen applies neither `headersTimeout` nor `requestTimeout`.
  const deadlines = new WeakMap();
  server.on('connection', (_, request) => clearTimeout(deadlines.get(request.socket)));
  process.on('message', ({ head }, socket) => {
    if (!socket) return; // It was closed while it waited.
    deadlines.set(socket, setTimeout(() => socket.destroy(), timeout).unref());
    socket.on('close', () => clearTimeout(deadlines.get(socket)));
    socket.allowHalfOpen = true; // As with the sockets that an HTTP server accepts.
    socket.unshift(Buffer.from(head, 'latin1'));
    http.emit('connection', socket);
  });

  for (const event of ['disconnect', 'SIGINT', 'SIGTERM']) {
    process.on(event, () => server.shutdown({ timeout: 2000 }).then(() => process.exit()));
  }
  process.send('ready');
  return server;
}
