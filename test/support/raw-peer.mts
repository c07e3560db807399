// The far end of a connection, on a bare socket, so that a test can send and see any byte.
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import net from 'node:net';
import { onTestFinished } from 'vitest';
import { Inflater } from './deflate.mts';
import { collectEvents, Inbox, nextEvent } from './events.mts';
import { CLOSE, encodeFrames, FrameDecoder, MASK, RSV1, TEXT } from './frames.mts';
import { dial, HOST, listen, startServer } from './servers.mts';
import { borrowed, connectTls, createTlsServer, OVER_TLS } from './tls.mts';

/** The parts that the library can play. The raw peer plays the other. */
export const ROLES = ['server', 'client'];

export const UPGRADE_HEADERS = {
  Host: HOST,
  Connection: 'Upgrade',
  Upgrade: 'websocket',
  'Sec-WebSocket-Version': '13',
  'Sec-WebSocket-Key': Buffer.from('sixteen byte key').toString('base64'),
};

export function acceptKey(key) {
  return createHash('sha1').update(`${key}258EAFA5-E914-47DA-95CA-C5AB0DC85B11`).digest('base64');
}

/** An HTTP head. An array repeats its header, and `undefined` leaves it out. */
export function httpHead(startLine, headers) {
  const lines = Object.entries(headers).flatMap(([name, values = []]) =>
    [values].flat().map((value) => `${name}: ${value}`),
  );
  return Buffer.from([startLine, ...lines, '', ''].join('\r\n'), 'latin1');
}

/** A valid upgrade request, changed by `headers`. */
export function upgradeRequest(headers = {}, startLine = 'GET / HTTP/1.1') {
  return httpHead(startLine, { ...UPGRADE_HEADERS, ...headers });
}

/** A valid answer to a request that `RawPeer.head` returned, changed by `headers`. */
export function upgradeResponse(request, headers = {}) {
  return httpHead('HTTP/1.1 101 Switching Protocols', {
    Connection: 'Upgrade',
    Upgrade: 'websocket',
    'Sec-WebSocket-Accept': acceptKey(request.headers['sec-websocket-key']),
    ...headers,
  });
}

function parseHead(head) {
  const [startLine, ...lines] = head.split(/\r\n|\r|\n/);
  const headers = {};
  for (const line of lines) {
    const [, name, value] = /^([^:]*):?\s*(.*)$/.exec(line);
    const key = name.toLowerCase();
    headers[key] = Object.hasOwn(headers, key) ? `${headers[key]}, ${value}` : value;
  }
  return { startLine, status: Number(startLine.split(' ')[1]), headers };
}

export class RawPeer {
  /** The frames received after the HTTP head. */
  frames = new Inbox();
  /** What followed the head of a refusal. */
  body = '';
  /** Inflates for `message`. Replace it to enforce other compression parameters. */
  inflater = new Inflater();
  #heads = new Inbox();
  #decoder = new FrameDecoder();
  #read = this.#readHead;
  #partialHead = '';

  constructor(tcp, mask) {
    this.tcp = tcp.setNoDelay();
    this.mask = mask;
    /** Resolves when the TCP connection is gone, however it went. */
    this.closed = nextEvent(tcp, 'close');
    tcp.on('data', (chunk) => this.#read(chunk));
    tcp.on('error', () => {});
    tcp.on('close', () => {
      this.#heads.end();
      this.frames.end();
    });
  }

  /** Writes frame descriptions and Buffers as one packet, masked if this peer is the client. */
  send(...frames) {
    this.tcp.write(encodeFrames(frames, this.mask));
  }

  /** The HTTP request or response, as `{ startLine, status, headers }`. */
  head() {
    return this.#heads.next();
  }

  /** The next message, reassembled and inflated: text as a string, binary as a Buffer. */
  async message() {
    const parts = [];
    do {
      const frame = await this.frames.next();
      const inSequence = parts.length === 0 ? [1, 2].includes(frame.opcode) : frame.opcode === 0;
      if (!inSequence) throw new Error(`Expected data, got opcode ${frame.opcode}`);
      parts.push(frame);
    } while (!parts.at(-1).fin);
    const payload = Buffer.concat(parts.map((part) => part.payload));
    const data = parts[0].rsv === RSV1 ? this.inflater.inflate(payload) : payload;
    return parts[0].opcode === TEXT ? data.toString() : data;
  }

  async messages(count) {
    const messages = [];
    while (messages.length < count) messages.push(await this.message());
    return messages;
  }

  /** The next frame, which must be a close frame, as `{ code, reason }`. */
  async closeFrame() {
    const { opcode, payload } = await this.frames.next();
    if (opcode !== CLOSE) throw new Error(`Expected a close frame, got opcode ${opcode}`);
    const code = payload.length > 0 ? payload.readUInt16BE() : undefined;
    return { code, reason: payload.subarray(2).toString() };
  }

  #readHead(chunk) {
    this.#partialHead += chunk.toString('latin1');
    const end = this.#partialHead.indexOf('\r\n\r\n');
    if (end === -1) return;
    const head = parseHead(this.#partialHead.slice(0, end));
    this.#heads.push(head);
    this.#read = head.status >= 200 ? this.#readBody : this.#readFrames;
    this.#read(Buffer.from(this.#partialHead.slice(end + 4), 'latin1'));
  }

  #readBody(chunk) {
    this.body += chunk;
  }

  #readFrames(chunk) {
    for (const frame of this.#decoder.push(chunk)) this.frames.push(frame);
  }
}

/** The options of TLS for a raw peer that is given none. */
const DEFAULT_TLS = OVER_TLS ? {} : undefined;

/** Opens a connection to a local port, and sends nothing yet. */
export async function rawConnect(port, tls = DEFAULT_TLS) {
  const tcp = tls ? connectTls(port, HOST, tls) : net.connect(port, HOST);
  onTestFinished(() => {
    tcp.destroy();
  });
  const peer = new RawPeer(tcp, MASK);
  await once(tcp, tls ? 'secureConnect' : 'connect');
  return peer;
}

/** Sends an upgrade request, and resolves with the peer and the server's answer. */
export async function rawUpgrade(port, headers = {}, startLine = undefined) {
  const peer = await rawConnect(port);
  peer.send(upgradeRequest(headers, startLine));
  return { peer, ...(await peer.head()) };
}

/** Starts a bare server. `accept()` resolves with its next peer and the request that it got. */
export async function startRawServer(tls = DEFAULT_TLS) {
  const peers = new Inbox();
  const add = (tcp) => peers.push(new RawPeer(tcp, null));
  const port = await listen(tls ? createTlsServer(tls, add) : net.createServer(add));
  async function accept() {
    const peer = await peers.next();
    return { peer, request: await peer.head() };
  }
  return { port, url: `${tls ? 'wss' : 'ws'}://${HOST}:${port}`, accept };
}

/** Connects one more raw client to a started server. `socket` is the server's end. */
export async function addRawClient({ server, port }, extensions = undefined) {
  const [[socket], { peer, headers }] = await Promise.all([
    once(server, 'connection'),
    rawUpgrade(port, { 'Sec-WebSocket-Extensions': extensions }),
  ]);
  if (OVER_TLS) await borrowed(socket);
  return { socket, peer, headers };
}

async function openAsClient(options, extensions) {
  const { url, accept } = await startRawServer();
  const socket = dial(url, options);
  const { peer, request } = await accept();
  peer.send(upgradeResponse(request, { 'Sec-WebSocket-Extensions': extensions }));
  await once(socket, 'open');
  if (OVER_TLS) await borrowed(socket);
  return { socket, peer, headers: request.headers };
}

/**
 * Opens a library `socket` in `role` with `options`, facing a raw `peer` that offers or answers
 * `extensions`. `events` collects the socket's events; `headers` is its side of the handshake.
 */
export async function faceRawPeer(role, options = {}, extensions = undefined) {
  const opened =
    role === 'server'
      ? await addRawClient(await startServer(options), extensions)
      : await openAsClient(options, extensions);
  return { ...opened, events: collectEvents(opened.socket) };
}

/** Like `faceRawPeer`, with permessage-deflate agreed and every message compressed. */
export function faceDeflatePeer(role, options = {}, parameters = '') {
  const extensions = ['permessage-deflate', parameters].filter(Boolean).join('; ');
  return faceRawPeer(role, { perMessageDeflate: { threshold: 0 }, ...options }, extensions);
}
