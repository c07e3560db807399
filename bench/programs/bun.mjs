import { announce, HOST, LIMIT, rewriteJson, settings } from './control.mjs';
import { startGame } from './game.mjs';
import { startTicks } from './tick.mjs';

const { compress = false, takeover, tls } = settings;
const context = takeover ? 'dedicated' : 'shared';

const sockets = [];
const open = (socket) => sockets.push(socket);

function sendToEach(data) {
  for (const socket of sockets) socket.send(data);
}

// Sends inside a handler are corked already, and publishing batches by itself.
const apps = {
  echo: () => ({
    message(socket, data) {
      socket.send(data, compress);
    },
  }),
  json: () => ({
    message(socket, data) {
      socket.send(rewriteJson(data));
    },
  }),
  broadcast: () => ({
    open(socket) {
      socket.subscribe('all');
    },
    message(_socket, data) {
      server.publish('all', data, compress);
    },
  }),
  publish: () => apps.broadcast(),
  skip: () => ({
    open,
    close: (socket) => sockets.splice(sockets.indexOf(socket), 1),
    message(_socket, data) {
      for (const socket of sockets) if (socket.getBufferedAmount() === 0) socket.send(data);
    },
  }),
  send: () => ({ open, message: (_socket, data) => sendToEach(data) }),
  tick() {
    const onSnapshot = startTicks(sendToEach);
    return { open, message: (_socket, data) => onSnapshot(data) };
  },
  game: () => ({
    message: startGame({
      join: (socket, room) => socket.subscribe(room),
      publish: (room, state) => server.publish(room, state),
    }),
  }),
};

const server = Bun.serve({
  hostname: HOST,
  port: 0,
  development: false,
  tls: tls && { key: Bun.file(tls.keyFile), cert: Bun.file(tls.certFile) },
  fetch(request) {
    if (!server.upgrade(request)) return new Response(null, { status: 426 });
  },
  websocket: {
    perMessageDeflate: compress && { compress: context, decompress: context },
    maxPayloadLength: LIMIT,
    backpressureLimit: LIMIT,
    ...apps[settings.app](),
  },
});
announce(server.port);
