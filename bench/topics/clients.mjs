// Each library's own client, as a member of the chat room. Both keep their default timing, except
// that `delay` sets the wait before a reconnect. `onLoss` is the word that messages may be missing.

import { HOST, load } from '../lib/servers.mjs';

async function fleetws(port, { delay, onMessage, onLoss }) {
  const { RpcClient } = load('../dist/rpc/index.js');
  const client = new RpcClient(`ws://${HOST}:${port}`, delay && { minDelay: delay });
  const member = {
    connections: 0,
    say: (message) => client.notify('say', message),
    close: () => client.close(),
  };
  client.on('open', () => member.connections++);
  const topic = client.join('room', 'all');
  topic.on('message', onMessage);
  topic.on('gap', onLoss);
  await topic.ready;
  return member;
}

async function socketIo(port, { delay, onMessage, onLoss }) {
  const { io } = load('socket.io-client');
  const options = { transports: ['websocket'], forceNew: true, reconnectionDelay: delay };
  const socket = io(`http://${HOST}:${port}`, options);
  const member = {
    connections: 0,
    say: (message) => socket.emit('say', message),
    close: () => socket.close(),
  };
  socket.on('say', onMessage);
  socket.on('connect', () => {
    if (++member.connections > 1 && !socket.recovered) onLoss();
  });
  await new Promise((resolve, reject) =>
    socket.once('connect', resolve).once('connect_error', reject),
  );
  return member;
}

export const LIBRARIES = {
  fleetws: { program: 'topic', join: fleetws },
  'socket.io': { program: 'socket.io', join: socketIo },
};
