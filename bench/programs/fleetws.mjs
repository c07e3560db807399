import { announce, HOST, LIMIT, loadFleetws, settings } from './control.mjs';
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

const { Server } = loadFleetws();
const server = new Server({
  ...options,
  maxBufferedAmount: LIMIT,
  ...(settings.authenticates && { origins: [ORIGIN], authenticate: findUser }),
  batchWindow: settings.batchWindow,
  ioThreads: settings.ioThreads,
  ...(settings.attached ? { server: await listeningHttpServer() } : { host: HOST, port: 0, tls }),
});

const apps = {
  echo: () => echo,
  json: () => echoJson,
  broadcast() {
    if (!settings.byRoom) return (data, isBinary) => server.broadcast(data, { binary: isBinary });
    // Besides the room that is published to, each socket is in twenty of its own.
    let rooms = 0;
    server.on('connection', (socket) => {
      for (let i = 0; i < 20; i++) server.join(socket, `other ${rooms++}`);
      server.join(socket, 'all');
    });
    return (data, isBinary) => server.publish('all', data, { binary: isBinary });
  },
  publish() {
    server.on('connection', (socket) => server.join(socket, 'all'));
    const { latest } = settings;
    return (data, isBinary) => server.publish('all', data, { binary: isBinary, latest });
  },
  market() {
    server.on('connection', (socket) => server.join(socket, 'all'));
    return (data) =>
      server.publish('all', data, { latest: settings.latest && String(data.readUInt16BE()) });
  },
  send: () => sendToEach(server),
  tick: () => startTicks(sendToEach(server)),
  feed: () =>
    function (data) {
      let number = 0;
      const sendMore = () => {
        for (let i = 0; i < settings.perWrite; i++) {
          data.writeUInt32BE(number++);
          this.send(data);
        }
        if (this.bufferedAmount > 0) this.once('drain', sendMore);
        else setImmediate(sendMore);
      };
      sendMore();
    },
  game() {
    const onInput = startGame({
      join: (socket, room) => server.join(socket, room),
      publish: (room, state) => server.publish(room, state),
    });
    return function (data) {
      onInput(this, data);
    };
  },
};

if (settings.app === 'rpc') {
  server.on('listening', () => announce(server.address().port));
  // Required only here, so that it does not count towards the other workloads' memory.
  const { RpcServer } = loadFleetws('rpc/index');
  new RpcServer(server).register('sum', ([a, b]) => a + b);
} else {
  serve(server, apps[settings.app]());
}
