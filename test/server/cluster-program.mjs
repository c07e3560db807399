// Two workers on one port. Each tells a client its id, whether the request came without Node,
// and whether diagnose() names the cluster as a reason.
import cluster from 'node:cluster';
import { once } from 'node:events';
import { diagnose, Server, WebSocket } from 'fleetws';

const reusePort = process.argv[2] === 'reusePort';

if (cluster.isPrimary) {
  let port = 0;
  for (let i = 0; i < 2; i++)
    [port] = await once(cluster.fork({ PORT: reusePort ? port : 0 }), 'message');
  const answers = new Set();
  for (let i = 0; i < 40; i++) {
    const client = new WebSocket(`ws://127.0.0.1:${port}`);
    answers.add(`${(await once(client, 'message'))[0]}`);
    client.close();
  }
  console.log(JSON.stringify([...answers].sort()));
  for (const worker of Object.values(cluster.workers)) worker.process.kill();
} else {
  const server = new Server(Number(process.env.PORT), { host: '127.0.0.1', reusePort });
  server.on('listening', () => process.send(server.address().port));
  server.on('connection', (socket, request) => {
    const isExplained = diagnose().unavailable.some(({ reason }) =>
      reason.includes('cluster worker'),
    );
    socket.send(
      `${cluster.worker.id} ${Object.getOwnPropertyDescriptor(request, 'socket').get ? 'addon' : 'node'} ${isExplained}`,
    );
  });
}
