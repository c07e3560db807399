import { WebSocketServer } from 'ws';
import { HOST, settings } from './control.mjs';
import { startGame } from './game.mjs';
import { startTicks } from './tick.mjs';
import {
  echo,
  echoJson,
  findUser,
  listeningHttpServer,
  ORIGIN,
  options,
  sendToEach,
  serve,
  tls,
} from './ws-style.mjs';

function verifyClient({ origin, req }, done) {
  if (origin !== ORIGIN) done(false, 403);
  else findUser(req).then((user) => done(Boolean(user)));
}

const server = new WebSocketServer({
  ...options,
  ...(settings.authenticates && { verifyClient }),
  ...(tls ? { server: await listeningHttpServer() } : { host: HOST, port: 0 }),
});

function sendToAll(sockets, data, binary) {
  const sendOptions = { binary };
  for (const socket of sockets) socket.send(data, sendOptions);
}

const apps = {
  echo: () => echo,
  json: () => echoJson,
  broadcast: () => (data, isBinary) => sendToAll(server.clients, data, isBinary),
  publish: () => apps.broadcast(),
  skip: () => (data) => {
    for (const socket of server.clients) if (socket.bufferedAmount === 0) socket.send(data);
  },
  send: () => sendToEach(server),
  tick: () => startTicks(sendToEach(server)),
  game() {
    const members = new Map();
    const onInput = startGame({
      join: (socket, room) => members.set(room, [...(members.get(room) ?? []), socket]),
      publish: (room, state) => sendToAll(members.get(room), state, true),
    });
    return function (data) {
      onInput(this, data);
    };
  },
};

serve(server, apps[settings.app]());
