// Terminates workers whose I/O threads are busy, while the main thread opens sockets that get the
// numbers of their descriptors. A fault is thrown.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { readdirSync, readFileSync } from 'node:fs';
import net from 'node:net';
import { setPriority } from 'node:os';
import { isMainThread, parentPort, Worker, workerData } from 'node:worker_threads';
import { WebSocket } from 'fleetws';
import {
  decode,
  dial,
  encode,
  HOST,
  KiB,
  pickSize,
  progress,
  seededPicker,
  startServer,
  until,
} from './traffic.mjs';

const EVERYONE = 0;
const IN_FLIGHT = 3;

/** Echoes. When asked, it overflows the outbox with broadcasts, and sticks with that batch out. */
async function serve(settings) {
  const pick = seededPicker(settings.seed);
  const server = await startServer(settings);
  server.on('connection', (socket, request) => {
    // On the server's own port, this lends the descriptor to a handle.
    if (pick(2)) request.socket;
    socket.on('message', (bytes) => socket.send(encode(decode(bytes))));
  });
  parentPort.on('message', () => {
    for (let number = 0; number < 20; number++) {
      server.broadcast(encode({ source: EVERYONE, number, size: 60 * KiB }));
    }
    parentPort.postMessage(server.stats().ioThreads);
    for (;;);
  });
  parentPort.postMessage(server.address().port);
}

/** Keeps a few messages on their way to the worker and back. */
function visit(settings, port, source, pick) {
  const { client } = dial(WebSocket, settings, port, source);
  const visitor = { client, echoes: 0, broadcasts: 0 };
  const due = [];
  function send() {
    due.push({ source, number: visitor.echoes + due.length, size: pickSize(pick) });
    client.send(encode(due.at(-1)));
  }
  client.on('open', () => {
    while (due.length < IN_FLIGHT) send();
  });
  client.on('message', (bytes) => {
    const message = decode(bytes);
    if (message.source === EVERYONE) return assert.equal(message.number, visitor.broadcasts++);
    assert.deepEqual(message, due.shift());
    visitor.echoes++;
    send();
    progress();
  });
  client.on('close', (code) => {
    visitor.closeCode = code;
    progress();
  });
  return visitor;
}

/** Sockets that have nothing to do with fleetws. Each must get what its peer wrote, and no more. */
class Bystanders {
  open = 0;
  descriptors = new Set();
  #greeting = encode({ source: EVERYONE, number: 0, size: 100 });
  server = net.createServer((socket) => this.#greet(socket)).listen(0, HOST);

  add() {
    const socket = net.connect(this.server.address().port, HOST);
    socket.on('connect', () => this.descriptors.add(socket._handle.fd));
    this.#greet(socket);
    return socket;
  }

  #greet(socket) {
    const chunks = [];
    this.open++;
    socket.write(this.#greeting);
    socket.on('data', (chunk) => chunks.push(chunk));
    socket.on('close', () => {
      assert.deepEqual(Buffer.concat(chunks), this.#greeting, 'a bystander got other bytes');
      this.open--;
      progress();
    });
  }
}

/** Their batch then lasts until the worker's handles are closed, unless there are cores to spare. */
function slowDownIoThreads() {
  for (const id of readdirSync('/proc/self/task')) {
    const name = readFileSync(`/proc/self/task/${id}/comm`, 'utf8');
    if (name === 'fleetws-io\n') setPriority(Number(id), 19);
  }
}

async function doom(settings, pick, bystanders) {
  const worker = new Worker(new URL(import.meta.url), { workerData: settings, execArgv: [] });
  worker.on('error', assert.ifError);
  const [port] = await once(worker, 'message');
  const visitors = Array.from({ length: settings.connections }, (_, index) =>
    visit(settings, port, EVERYONE + 1 + index, pick),
  );
  await until(() => visitors.some(({ echoes }) => echoes < 2 * IN_FLIGHT) && 'an echo is missing');

  const taken = readdirSync('/proc/self/fd').map(Number);
  for (const { client } of visitors) client.pause();
  slowDownIoThreads();
  worker.postMessage('flood');
  const [ioThreads] = await once(worker, 'message');
  const exited = worker.terminate();
  const sockets = [];
  bystanders.descriptors.clear();
  // Without a turn of the event loop in between, so that a number is taken as soon as it is free.
  while (sockets.length < 3 * visitors.length) {
    sockets.push(bystanders.add());
    await new Promise(process.nextTick);
  }
  await exited;
  for (const { client } of visitors) {
    client.resume();
    sockets.push(bystanders.add());
  }
  await until(() => visitors.some(({ closeCode }) => closeCode !== 1006) && 'a client is open');
  for (const socket of sockets) socket.end();
  await until(() => bystanders.open > 0 && 'a bystander is open');
  return { ioThreads, reused: taken.filter((fd) => bystanders.descriptors.has(fd)).length };
}

export async function run(settings) {
  const pick = seededPicker(`${settings.seed} ${settings.place}`);
  const bystanders = new Bystanders();
  const deadline = performance.now() + 1000 * settings.seconds;
  const workers = [];
  do workers.push(await doom(settings, pick, bystanders));
  while (performance.now() < deadline);
  bystanders.server.close();
  return workers;
}

if (!isMainThread) await serve(workerData);
