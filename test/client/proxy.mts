import { connect, createServer } from 'node:net';
import { HOST, listen } from '../support/servers.mts';

/** The payloads, as text, of a client's whole frames that end beyond its first `passed` bytes. */
function payloadsOf(bytes, passed) {
  const payloads = [];
  let at = bytes.indexOf('\r\n\r\n') + 4;
  while (at + 6 <= bytes.length) {
    const short = bytes[at + 1] & 0x7f;
    const start = at + (short === 126 ? 8 : 6);
    at = start + (short === 126 ? bytes.readUInt16BE(at + 2) : short);
    if (at > bytes.length) break;
    if (at <= passed) continue;
    const payload = bytes.subarray(start, at).map((byte, i) => byte ^ bytes[start - 4 + (i % 4)]);
    payloads.push(payload.toString());
  }
  return payloads;
}

/** A TCP proxy in front of `port`, which can break its links and refuse new ones. */
export async function startProxy(port) {
  const links = [];
  const refusals = [];
  const server = createServer({ allowHalfOpen: true, noDelay: true }, (near) => {
    near.on('error', () => {});
    if (refusals.length > 0) {
      const status = refusals.shift();
      if (status === 'reset') return near.resetAndDestroy();
      return near.resume().end(`HTTP/1.1 ${status} No\r\nContent-Length: 0\r\n\r\n`);
    }
    const far = connect({ host: HOST, port, allowHalfOpen: true, noDelay: true });
    const link = { near, far, chunks: [], passed: 0, broken: false, deaf: false };
    links.push(link);
    far.on('error', () => {});
    far.on('data', (chunk) => link.broken || link.deaf || near.write(chunk));
    far.on('end', () => link.broken || near.end());
    near.on('data', (chunk) => {
      link.chunks.push(chunk);
      if (link.broken) return;
      link.passed += chunk.length;
      far.write(chunk);
    });
    near.on('end', () => far.end());
    near.on('close', () => far.end());
  });
  const address = `${HOST}:${await listen(server)}`;

  /** Nothing more passes on the links that exist, and neither end is told. */
  function silence() {
    for (const link of links) link.broken = true;
  }

  return {
    address,
    url: `ws://${address}`,
    silence,
    /** The clients of the links that exist are still heard, but hear nothing. */
    deafen() {
      for (const link of links) link.deaf = true;
    },
    /**
     * It goes on reading from the client, so as to see all that was on the wire, and from the server,
     * since a reset could discard what has been passed on.
     */
    cut() {
      silence();
      for (const { near, far } of links) {
        near.end();
        far.end();
      }
    },
    /** Each of `answers` is an HTTP status or `'reset'`, for one of the next attempts. */
    refuse: (answers) => refusals.push(...answers),
    /** What clients have written that a cut or a silence kept from the server. */
    swallowed: () =>
      links.flatMap(({ chunks, passed }) => payloadsOf(Buffer.concat(chunks), passed)),
  };
}
