// What the scripts of threads-stress.slow.test.mts share.
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import http from 'node:http';
import https from 'node:https';
import net from 'node:net';
import tls from 'node:tls';
import { Server } from 'fleetws';

export const HOST = '127.0.0.1';
export const KiB = 1024;

const HEADER = 8;
const MAX_SIZE = 160 * KiB;
const OFFSETS = 65_521;
const NOISE = createHash('shake128', { outputLength: OFFSETS + MAX_SIZE }).digest();

/** Milliseconds for which nothing may arrive while something is due. */
const PATIENCE = 20_000;

/** Returns a function that gives integers below its argument, in a sequence fixed by `seed`. */
export function seededPicker(seed) {
  let state = createHash('sha1').update(String(seed)).digest().readInt32BE();
  return (bound) => {
    state = (Math.imul(state, 1_664_525) + 1_013_904_223) >>> 0;
    return Math.floor((state / 2 ** 32) * bound);
  };
}

/** Mostly tiny, often a few KB, and now and then too large for the outbox. */
export function pickSize(pick) {
  const roll = pick(100);
  if (roll === 0) return 64 * KiB + pick(MAX_SIZE - 64 * KiB);
  return pick(roll < 15 ? 6 * KiB : 130);
}

function bodyOf({ source, number, size }) {
  const offset = (source * 7919 + number * 257) % OFFSETS;
  return NOISE.subarray(offset, offset + size);
}

/** `source` stands for one direction of one connection, for a room, or for all broadcasts. */
export function encode(message) {
  const bytes = Buffer.allocUnsafe(HEADER + message.size);
  bytes.writeUInt32BE(message.source, 0);
  bytes.writeUInt32BE(message.number, 4);
  bytes.set(bodyOf(message), HEADER);
  return bytes;
}

/** Throws unless every byte is that of the message that it claims to be. */
export function decode(bytes) {
  const [source, number] = [bytes.readUInt32BE(0), bytes.readUInt32BE(4)];
  const message = { source, number, size: bytes.length - HEADER };
  if (bodyOf(message).equals(bytes.subarray(HEADER))) return message;
  throw new Error(`Corrupted: ${JSON.stringify(message)}`);
}

/** `place` is one of PLACES in ../setups.mts. */
export async function startServer({ place, certificate, ioThreads }, options = {}) {
  const host =
    place === 'a host server' &&
    (certificate ? https.createServer(certificate) : http.createServer());
  const where = host ? { server: host } : { host: HOST, port: 0, tls: certificate };
  const server = new Server({ ...where, ioThreads, ...options });
  await once(host ? host.listen(0, HOST) : server, 'listening');
  return server;
}

/** Returns a client, and the TCP socket under it. */
export function dial(Client, { certificate }, port, path) {
  const tcp = net.connect(port, HOST);
  const createConnection = () =>
    certificate ? tls.connect({ socket: tcp, host: HOST, ca: certificate.cert }) : tcp;
  const url = `${certificate ? 'wss' : 'ws'}://${HOST}:${port}/${path}`;
  return { client: new Client(url, { createConnection }), tcp };
}

let onProgress;

/** Has `until` look again. */
export function progress() {
  onProgress?.();
}

/** Resolves when `missing` returns nothing. What it returns otherwise is the error of a stall. */
export function until(missing) {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => reject(new Error(`Stalled: ${missing()}`)), PATIENCE);
    onProgress = () => {
      if (missing()) return timer.refresh();
      clearTimeout(timer);
      onProgress = undefined;
      resolve();
    };
    progress();
  });
}
