// A usual single-file cluster program. Each worker has a port of its own, so that tests can pick one.
import cluster from 'node:cluster';
import { createServer } from 'node:http';
import { Server } from 'fleetws';
import { clusterAdapter } from 'fleetws/cluster';

const print = (line) => console.log(JSON.stringify(line));

if (cluster.isPrimary) {
  for (let count = 0; count < 3; count++) cluster.fork();
  cluster.on('message', (worker, message) => {
    if (message.port) worker.send('from the primary');
    print(message);
  });
} else {
  const adapter = clusterAdapter({ maxQueuedBytes: 4 * 1024 * 1024 });
  const server = new Server({ noServer: true, adapter });
  const http = createServer().listen({ host: '127.0.0.1', port: 0, exclusive: true });
  const seen = [];
  const errors = [];
  process.on('message', (message) => seen.push(message));
  server.on('adapterError', ({ code }) => errors.push(code));

  const commands = {
    // The primary prints this after it has read the subscription before it.
    join(socket, room) {
      server.join(socket, room);
      process.send('joined');
    },
    publish(_socket, rooms, label, count, size = 0) {
      for (let index = 0; index < count; index++) {
        server.publish(rooms, `${label}${index}`.padEnd(size));
      }
    },
    latest(_socket, rooms, text, latest) {
      if (rooms) server.publish(rooms, text, { latest });
      else server.broadcast(text, { latest });
    },
    fill(socket) {
      while (socket.bufferedAmount === 0) socket.send(Buffer.alloc(256 * 1024));
      process.send('filled');
    },
    replaced: () => process.send(server.stats().messagesReplaced),
    binary: (_socket, bytes) => server.broadcast(Buffer.from(bytes)),
    inject: (_socket, message) => process.send(message),
    status: (socket) => socket.send(JSON.stringify({ seen, errors })),
    disconnect(socket) {
      server.once('adapterError', ({ code }) => socket.send(code));
      // Without this, Node ends a worker that has lost its primary.
      cluster.worker.exitedAfterDisconnect = true;
      process.disconnect();
      socket.on('close', () => process.exit());
    },
    async stop() {
      http.close();
      await server.shutdown();
      cluster.worker.disconnect();
    },
  };
  http.on('upgrade', (request, stream, head) => {
    server.handleUpgrade(request, stream, head, (socket) => {
      socket.on('message', (data) => {
        const [name, ...args] = JSON.parse(data);
        commands[name](socket, ...args);
      });
    });
  });
  http.on('listening', () => process.send({ port: http.address().port, pid: process.pid }));
}
