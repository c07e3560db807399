// The process under test.
import { once } from 'node:events';
import { readdirSync } from 'node:fs';
import { setImmediate } from 'node:timers/promises';
import { Server } from 'fleetws';
import { sabotage } from './sabotage.mjs';
import { bodyOf, DOWNLOAD_PARTS, decode, encode, HOST, MiB, obey } from './traffic.mjs';

const OPTIONS = {
  host: HOST,
  port: 0,
  backlog: 4096,
  perMessageDeflate: { threshold: 128 },
  // Lower than the defaults, so that stalled readers come and go many times in a run.
  maxBufferedAmount: MiB,
  closeTimeout: 5000,
};

let server;
let clock = 0;
let broadcasts = 0;
let publications = [];
let slowConsumers = 0;

function stamped(stream, number, body) {
  return encode([++clock, stream, number], body);
}

function serve(socket, request) {
  const id = Number(request.url.slice(1));
  const room = id % publications.length;
  const sendPosition = (name) =>
    socket.send(stamped(name, broadcasts, encode([publications[room]])));

  let part = 0;
  function download(paced) {
    while (part < DOWNLOAD_PARTS && socket.readyState === socket.OPEN) {
      const message = stamped('download', part, bodyOf('download', part++, id));
      const hungry = socket.send(message, { compress: false });
      if (paced && !hungry) return socket.once('drain', () => download(true));
    }
  }

  server.join(socket, `room ${room}`);
  sendPosition('hello');
  socket.on('message', (data, binary) => {
    const [command, number, body] = decode(data, 2);
    if (command === 'echo') socket.send(stamped('echo', number, body), { binary });
    else if (command === 'broadcast') broadcast();
    else if (command === 'publish') publish(room);
    else if (command === 'bye') sendPosition('bye');
    else download(command === 'download');
  });
}

function broadcast() {
  server.broadcast(stamped('all', broadcasts, bodyOf('all', broadcasts++, 0)));
}

function publish(room) {
  const number = publications[room]++;
  const message = stamped('room', number, bodyOf('room', number, room));
  server.publish(`room ${room}`, message, { binary: false });
}

obey({
  async start({ rooms, faults, tls }) {
    server = new Server({ ...OPTIONS, tls });
    publications = new Array(rooms).fill(0);
    sabotage(server, faults);
    server.on('connection', serve).on('slowConsumer', () => slowConsumers++);
    await once(server, 'listening');
    return server.address().port;
  },

  async sample() {
    for (let pass = 0; pass < 2; pass++) await setImmediate(globalThis.gc());
    const { rss, heapUsed, external } = process.memoryUsage();
    const { user, system } = process.cpuUsage();
    return {
      ...server.stats(),
      rss,
      heap: heapUsed,
      buffers: external,
      descriptors: readdirSync('/dev/fd').length,
      cpuSeconds: (user + system) / 1e6,
      slowConsumers,
    };
  },

  async stop() {
    await server.shutdown();
    return true;
  },
});
