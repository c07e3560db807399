import net from 'node:net';
import { HOST, listen } from '../support/servers.mts';

/**
 * A proxy before `redis`. `holdFrom(text)` stalls one direction of one connection, from the next
 * chunk that contains `text`. It resolves with the sockets `from` and `to`, the `chunks` that are
 * held, and `release()`. Redis is not told when a client leaves, as on a broken network.
 */
export async function startStallingProxy(redis) {
  let trap = null;

  function relay(from, to) {
    let chunks = null;
    function release() {
      to.write(Buffer.concat(chunks));
      chunks = null;
    }
    from.on('error', () => {});
    from.on('data', (chunk) => {
      if (trap && chunk.includes(trap.text)) {
        chunks = [];
        trap.resolve({ from, to, chunks, release });
        trap = null;
      }
      if (chunks) chunks.push(chunk);
      else to.write(chunk);
    });
  }

  const proxy = net.createServer((near) => {
    const far = net.connect(redis.port, HOST);
    relay(near, far);
    relay(far, near);
  });
  const holdFrom = (text) =>
    new Promise((resolve) => {
      trap = { text, resolve };
    });
  return { url: `redis://${HOST}:${await listen(proxy)}`, holdFrom };
}
