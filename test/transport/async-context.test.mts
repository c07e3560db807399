import { AsyncLocalStorage } from 'node:async_hooks';
import { once } from 'node:events';
import { describe, expect, onTestFinished, test } from 'vitest';
import { MiB, range } from '../support/data.mts';
import { nextEvent, turns } from '../support/events.mts';
import { close, ping, text } from '../support/frames.mts';
import { addRawClient, startRawServer, upgradeResponse } from '../support/raw-peer.mts';
import { dial } from '../support/servers.mts';

import { OVER_TLS } from '../support/tls.mts';
import { addRawClients, LIBRARIES, NATIVE_IO, PLACES, startOn } from './setups.mts';

function createStorage() {
  const storage = new AsyncLocalStorage();
  onTestFinished(() => storage.disable());
  return storage;
}

/** Resolves with the store that the next `event` is emitted in. */
function storeAt(storage, emitter, event) {
  return new Promise((resolve) => emitter.once(event, () => resolve(storage.getStore() ?? 'none')));
}

/** Opens `count` sockets in `role`, each from a context named after it where there is a caller. */
async function openInContexts(storage, library, role, count) {
  if (role !== 'a client') {
    const started = await storage.run('listener', () => startOn(role, {}, library));
    return addRawClients(started, count);
  }
  const { url, accept } = await startRawServer();
  const ends = [];
  for (const index of range(count)) {
    const socket = storage.run(`caller ${index}`, dial, url, {}, LIBRARIES[library].WebSocket);
    const { peer, request } = await accept();
    peer.send(upgradeResponse(request));
    ends.push({ socket, peer, opened: await storeAt(storage, socket, 'open') });
  }
  return ends;
}

describe.each([...PLACES, 'a client'])('for the sockets of %s', (role) => {
  /** Runs `scenario` on both libraries, and resolves with the result that they must share. */
  async function sameAsWs(scenario) {
    const results = {};
    for (const library of Object.keys(LIBRARIES)) {
      const storage = createStorage();
      const ends = await openInContexts(storage, library, role, 3);
      const stores = (event) => Promise.all(ends.map((end) => storeAt(storage, end.socket, event)));
      /** Has all peers send `frame` in one turn, and resolves with the stores of `event`. */
      const provoke = (event, frame) => {
        for (const { peer } of ends) peer.send(frame);
        return stores(event);
      };
      results[library] = await scenario({ storage, ends, stores, provoke });
    }
    expect(results.fleetws).toEqual(results.ws);
    return results.fleetws;
  }

  test('open, message and ping have the context that ws gives them', async () => {
    const { message } = await sameAsWs(async ({ ends, provoke }) => ({
      open: ends.map(({ opened }) => opened),
      message: await provoke('message', text()),
      ping: await provoke('ping', ping()),
    }));
    if (role === 'a client') expect(message).toEqual(['caller 0', 'caller 1', 'caller 2']);
  });

  test.each([
    ['a close frame', ({ peer }) => peer.send(close(1000))],
    ['a reset', ({ peer }) => peer.tcp.resetAndDestroy()],
    ['a half-close', ({ peer }) => peer.tcp.end()],
    ['terminate()', ({ socket }) => socket.terminate()],
  ])('close has the context that ws gives it after %s', async (_name, end) => {
    await sameAsWs(({ storage, ends, stores }) => {
      storage.run('closer', () => ends.map(end));
      return stores('close');
    });
  });

  test.each([
    ['a send', (socket) => socket.send('hello')],
    ['pause() and resume()', (socket) => [socket.pause(), socket.resume()]],
    ['a data listener on the TCP socket', (socket) => socket._socket.on('data', () => {})],
  ])('the context of %s does not stick to later messages', async (_name, act) => {
    const stores = await sameAsWs(async ({ storage, ends, provoke }) => {
      for (const { socket } of ends) storage.run('passer-by', act, socket);
      await turns(2);
      return provoke('message', text());
    });
    expect(stores).not.toContain('passer-by');
  });

  test.each([10, 6 * MiB])("a callback has its send's context, at %i bytes", async (size) => {
    const stores = await sameAsWs(({ storage, ends }) => {
      const send = (socket) =>
        new Promise((done) => socket.send(Buffer.alloc(size), () => done(storage.getStore())));
      return Promise.all([0, 1].map((at) => storage.run(`sender ${at}`, send, ends[at].socket)));
    });
    expect(stores).toEqual(['sender 0', 'sender 1']);
  });

  test("enterWith in one socket's listener reaches no other socket", async () => {
    const rounds = await sameAsWs(async ({ storage, ends, provoke }) => {
      ends[0].socket.once('message', () => storage.enterWith('entered'));
      return [await provoke('message', text()), await provoke('message', text())];
    });
    expect(rounds[0][0]).toBe('entered');
    expect(rounds.flatMap((stores) => stores.slice(1))).not.toContain('entered');
  });
});

describe.each(PLACES)('on %s', (place) => {
  test('enterWith in a connection listener has the reach that it has under ws', async () => {
    const results = {};
    for (const library of Object.keys(LIBRARIES)) {
      const storage = createStorage();
      const started = await storage.run('listener', () => startOn(place, {}, library));
      const seen = [];
      started.server.on('connection', () => {
        seen.push(storage.getStore() ?? 'none');
        storage.enterWith(`connection ${seen.length}`);
      });
      for (const { socket, peer } of await addRawClients(started, 2)) {
        peer.send(text());
        seen.push(await storeAt(storage, socket, 'message'));
      }
      results[library] = seen;
    }
    // The addon's handshakes have the context of `listen`, as under Node 24. Node 20 gives them none,
    // and leaks a store from one into the next.
    if (place === 'its own port' && NATIVE_IO && !OVER_TLS) results.ws.fill('listener', 0, 2);
    expect(results.fleetws).toEqual(results.ws);
  });

  test('a new socket does not inherit the context of one that has closed', async () => {
    const storage = createStorage();
    const started = await startOn(place);
    const first = await addRawClient(started);
    first.socket.on('message', () => storage.enterWith('first'));
    first.peer.send(text());
    await once(first.socket, 'message');
    first.peer.tcp.destroy();
    await nextEvent(first.socket, 'close');

    const second = await addRawClient(started);
    second.peer.send(text());
    expect(await storeAt(storage, second.socket, 'message')).toBe('none');
  });
});
