import { certificate } from '../support/certificate.mts';
import { digest, letters, noise } from '../support/data.mts';
import { closed } from '../support/events.mts';
import { echo, startServer } from '../support/servers.mts';
import { NATIVE_IO } from '../support/tls.mts';

/** Every peer is tried in each of these. */
export const SETUPS = [
  { name: 'in the clear', secure: false, compressed: false },
  { name: 'compressed', secure: false, compressed: true },
  { name: 'over TLS', secure: true, compressed: false },
  { name: 'compressed over TLS', secure: true, compressed: true },
];

/** Both types, every length encoding, and repeats that a compressor will refer back to. */
export const MESSAGES = [
  '',
  'Grüße, 世界 😀',
  noise(0),
  noise(125),
  letters(2000),
  letters(2000),
  noise(65_536),
  'mixed скрипт 文字 '.repeat(10_000),
  letters(2000),
];

const GREETING = letters(2000, 'broadcast');

/** What a client that sends `MESSAGES` to `startGreeter` receives, as digests. */
export const REPLIES = [GREETING, 'in parts', ...MESSAGES].map(digest);

/**
 * Starts a server that greets by broadcast, in parts and with a ping, and then echoes. `visit`
 * resolves, once its first client has closed, with what the server saw of it.
 */
export async function startGreeter({ secure, compressed }, options = {}) {
  const { server, url } = await startServer({
    perMessageDeflate: compressed && { threshold: 0 },
    ...(secure ? { tls: certificate() } : {}),
    ...options,
  });
  const visit = new Promise((resolve) => {
    server.on('connection', async (socket) => {
      const pongs = [];
      socket.on('pong', (data) => pongs.push(`${data}`));
      let native = false;
      socket.on('message', () => {
        native = server.stats().nativeConnections === 1;
      });
      server.broadcast(GREETING);
      socket.send('in ', { fin: false });
      socket.ping('hello');
      socket.send('parts');
      echo(socket);
      const { protocol, extensions } = socket;
      const ending = await closed(socket);
      resolve({ protocol, extensions, pongs, native, ...ending });
    });
  });
  return { url, visit };
}

/** The `visit` of a client that asked for `chat`, and closed with 4000 and `done`. */
export function expectedVisit({ compressed }) {
  const extensions = compressed ? 'permessage-deflate' : '';
  return {
    protocol: 'chat',
    extensions,
    pongs: ['hello'],
    native: NATIVE_IO,
    code: 4000,
    reason: 'done',
  };
}
