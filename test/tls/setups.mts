import { once } from 'node:events';
import net from 'node:net';
import { expect } from 'vitest';
import { certificate } from '../support/certificate.mts';
import { collectEvents, Inbox, turns } from '../support/events.mts';
import { text } from '../support/frames.mts';
import {
  ROLES,
  rawConnect,
  startRawServer,
  upgradeRequest,
  upgradeResponse,
} from '../support/raw-peer.mts';
import { dial, HOST, listen, startServer } from '../support/servers.mts';
import { borrowed } from '../support/tls.mts';

export { NATIVE_IO } from '../support/tls.mts';

export const VERSIONS = ['TLSv1.2', 'TLSv1.3'];
export const ABNORMAL_CLOSE = ['close', 1006, ''];

/** Each role of the library with each version of TLS. */
export const ENDS = ROLES.flatMap((role) => VERSIONS.map((version) => [role, version]));

const HEADER_SIZE = 5;

/** Cuts ciphertext into its records. The last may be incomplete. */
export function recordsIn(bytes) {
  const records = [];
  for (let at = 0; at < bytes.length; at += records.at(-1).length) {
    const size = at + HEADER_SIZE <= bytes.length ? bytes.readUInt16BE(at + 3) : 0;
    records.push(bytes.subarray(at, at + HEADER_SIZE + size));
  }
  return records;
}

/** One direction through a proxy. It passes bytes on, unless it is told to hold them. */
class Lane {
  #seen = [];
  #held = null;

  constructor(from, to) {
    this.to = to;
    from.on('error', () => to.destroy()).on('end', () => this.#held || to.end());
    to.on('drain', () => from.resume());
    from.on('data', (chunk) => {
      this.#seen.push(chunk);
      if (this.#held) this.#held.push(chunk);
      else if (!to.write(chunk)) from.pause();
    });
  }

  /** What has come in since the last call. */
  capture() {
    return Buffer.concat(this.#seen.splice(0));
  }

  /** Calls `act`, and resolves with the next `count` records in place of passing them on. */
  async intercept(act, count = 1) {
    this.#held = new Inbox();
    act();
    let bytes = Buffer.alloc(0);
    const isWhole = (record) =>
      record.length > HEADER_SIZE && record.length === HEADER_SIZE + record.readUInt16BE(3);
    while (recordsIn(bytes).filter(isWhole).length < count) {
      bytes = Buffer.concat([bytes, await this.#held.next()]);
    }
    const late = this.#held.items;
    this.#held = null;
    return Buffer.concat([bytes, ...late]);
  }

  /** Passes each piece on in a read of its own. */
  async trickle(pieces) {
    for (const piece of pieces) {
      this.to.write(piece);
      await turns(2);
    }
  }
}

/** A TCP proxy to a local port. `links` gets the lanes `up` and `down` of each connection. */
export async function startProxy(target) {
  const links = new Inbox();
  const options = { allowHalfOpen: true, noDelay: true };
  const proxy = net.createServer(options, (near) => {
    const far = net.connect({ ...options, port: target, host: HOST });
    near.on('close', () => far.destroySoon());
    links.push({ up: new Lane(near, far), down: new Lane(far, near) });
  });
  return { port: await listen(proxy), links };
}

async function reach(port, proxied) {
  return proxied ? startProxy(port) : { port };
}

async function openAsServer({ own, far, proxied }) {
  const { server, port } = await startServer({ tls: { ...certificate(), ...own } });
  const route = await reach(port, proxied);
  const peer = await rawConnect(route.port, far);
  peer.send(upgradeRequest());
  const [[socket, request]] = await Promise.all([once(server, 'connection'), peer.head()]);
  const link = await route.links?.next();
  return { server, socket, peer, tls: request.socket, inbound: link?.up, outbound: link?.down };
}

async function openAsClient({ own, far, proxied }) {
  const { port, accept } = await startRawServer(far);
  const route = await reach(port, proxied);
  const socket = dial(`wss://${HOST}:${route.port}`, own);
  const { peer, request } = await accept();
  peer.send(upgradeResponse(request));
  const [[response]] = await Promise.all([once(socket, 'upgrade'), once(socket, 'open')]);
  const link = await route.links?.next();
  return { socket, peer, tls: response.socket, inbound: link?.down, outbound: link?.up };
}

/**
 * Opens a library `socket` in `role`, on the forced path, facing a raw `peer`. `own` and `far` are
 * their options of TLS. `tls` is the socket's TLSSocket, and `errors` has the codes that it emits.
 * With `proxied`, `inbound` and `outbound` are the lanes to and from the socket.
 */
export async function faceTlsPeer(role, version, { own = {}, far = {}, proxied = false } = {}) {
  const open = role === 'server' ? openAsServer : openAsClient;
  const end = await open({ own, far: { maxVersion: version, ...far }, proxied });
  const errors = [];
  end.tls.on('error', (error) => errors.push(error.code));
  expect(end.tls.getProtocol()).toBe(version);
  await borrowed(end.socket);
  end.outbound?.capture();
  return { ...end, errors, events: collectEvents(end.socket) };
}

export async function expectTraffic({ socket, peer, events }) {
  peer.send(text('in'));
  expect(await events.next()).toEqual(['message', 'in']);
  socket.send('out');
  expect(await peer.message()).toBe('out');
}
