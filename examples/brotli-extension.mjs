// An extension that compresses each message with Brotli. Both ends must have it: browsers do not.
import { once } from 'node:events';
import { argv } from 'node:process';
import { fileURLToPath } from 'node:url';
import { brotliCompress, brotliDecompress, constants } from 'node:zlib';
import { Server, WebSocket } from 'fleetws';

/** Smaller messages do not shrink enough to be worth it. */
const THRESHOLD = 256;

/** Brotli's default of 11 is meant for files, and is far too slow for messages. */
const QUALITY = 4;

function createSession({ maxLength }) {
  return {
    // There are no parameters to agree on.
    generateOffer: () => ({}),
    generateResponse: () => ({}),
    activate: (parameters) => Object.keys(parameters).length === 0,

    processOutgoingMessage(message, callback) {
      if (message.data.length < THRESHOLD) return callback(null, message);
      const params = { [constants.BROTLI_PARAM_QUALITY]: QUALITY };
      brotliCompress(message.data, { params }, (error, data) => {
        callback(error, { ...message, rsv1: true, data });
      });
    },

    processIncomingMessage(message, callback) {
      if (!message.rsv1) return callback(null, message);
      // A few hundred bytes can stand for gigabytes, so decompression must stop at the limit.
      brotliDecompress(message.data, { maxOutputLength: maxLength }, (error, data) => {
        callback(error, { ...message, rsv1: false, data });
      });
    },

    close() {},
  };
}

export const brotli = {
  name: 'x-permessage-brotli',
  type: 'permessage',
  rsv1: true,
  rsv2: false,
  rsv3: false,
  createClientSession: createSession,
  createServerSession: (_offers, options) => createSession(options),
};

if (argv[1] === fileURLToPath(import.meta.url)) {
  const server = new Server(0, { host: '127.0.0.1', extensions: [brotli] });
  await server.ready();
  const client = new WebSocket(`ws://127.0.0.1:${server.address().port}`, { extensions: [brotli] });
  client.on('open', () => client.send('All work and no play. '.repeat(1000)));

  const [socket] = await once(server, 'connection');
  const [message] = await once(socket, 'message');
  const { bytesReceived } = server.stats();
  console.log(`${socket.extensions}: ${message.length} bytes arrived as ${bytesReceived}`);
  await server.shutdown();
}
