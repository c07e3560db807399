import { createRequire } from 'node:module';
import { UWS_ADDON } from '../lib/paths.mjs';
import { announce, HOST, LIMIT, rewriteJson, settings } from './control.mjs';
import { startGame } from './game.mjs';
import { startTicks } from './tick.mjs';

const uws = createRequire(import.meta.url)(UWS_ADDON);
const { compress = false, takeover, tls } = settings;
const context = takeover ? 'DEDICATED' : 'SHARED';
const app = tls
  ? uws.SSLApp({ key_file_name: tls.keyFile, cert_file_name: tls.certFile })
  : uws.App();

const sockets = [];
const open = (socket) => sockets.push(socket);

function sendToEach(data) {
  for (const socket of sockets) socket.send(data, true);
}

// Sends inside a handler are corked already, and publishing batches by itself.
const apps = {
  echo: () => ({
    message: (socket, data, isBinary) => {
      socket.send(data, isBinary, compress);
    },
  }),
  json: () => ({
    message: (socket, data) => {
      socket.send(rewriteJson(Buffer.from(data).toString()));
    },
  }),
  broadcast: () => ({
    open: (socket) => socket.subscribe('all'),
    message: (_socket, data, isBinary) => {
      app.publish('all', data, isBinary, compress);
    },
  }),
  publish: () => apps.broadcast(),
  skip: () => ({
    open,
    close: (socket) => sockets.splice(sockets.indexOf(socket), 1),
    message(_socket, data) {
      for (const socket of sockets) if (socket.getBufferedAmount() === 0) socket.send(data, true);
    },
  }),
  send: () => ({ open, message: (_socket, data) => sendToEach(data) }),
  tick() {
    const onSnapshot = startTicks(sendToEach);
    return { open, message: (_socket, data) => onSnapshot(data) };
  },
  game() {
    const onInput = startGame({
      join: (socket, room) => socket.subscribe(room),
      publish: (room, state) => app.publish(room, state, true),
    });
    return { message: (socket, data) => onInput(socket, new Uint8Array(data)) };
  },
};

app.ws('/*', {
  compression: compress
    ? uws[`${context}_COMPRESSOR`] | uws[`${context}_DECOMPRESSOR`]
    : uws.DISABLED,
  maxPayloadLength: LIMIT,
  maxBackpressure: LIMIT,
  ...apps[settings.app](),
});
app.listen(HOST, 0, (listener) => announce(uws.us_socket_local_port(listener)));
