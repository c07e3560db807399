import { promisify } from 'node:util';
import { describe, expect, test } from 'vitest';
import { closed, nextEvent, turns } from '../support/events.mts';
import { close, text } from '../support/frames.mts';
import { addRawClient, rawConnect } from '../support/raw-peer.mts';
import { echo } from '../support/servers.mts';
import { OVER_TLS } from '../support/tls.mts';
import { addRawClients, LIBRARIES, startOn } from './setups.mts';

describe.each(Object.keys(LIBRARIES))('under %s, a host server', (library) => {
  async function start() {
    const started = await startOn('a host server', {}, library);
    started.server.on('connection', echo);
    return { ...started, count: promisify(started.host.getConnections.bind(started.host)) };
  }

  async function expectEcho({ peer }) {
    peer.send(text('hello'));
    expect(await peer.message()).toBe('hello');
  }

  test('counts each WebSocket until it closes, however it does', async () => {
    const started = await start();
    const endings = [
      ({ socket }) => socket.terminate(),
      ({ peer }) => peer.send(close(1000)),
      ({ peer }) => peer.tcp.end(),
      ({ peer }) => peer.tcp.resetAndDestroy(),
    ];
    const ends = await addRawClients(started, endings.length);
    await turns(50);
    for (const [index, end] of ends.entries()) {
      expect(await started.count()).toBe(ends.length - index);
      endings[index](end);
      await closed(end.socket);
    }
    expect(await started.count()).toBe(0);
  });

  test.skipIf(OVER_TLS)('applies its maxConnections to them', async () => {
    const started = await start();
    started.host.maxConnections = 1;
    await addRawClient(started);
    await turns(50);
    await Promise.all([nextEvent(started.host, 'drop'), rawConnect(started.port)]);
    expect(await started.count()).toBe(1);
  });

  test('waits for them in close(), and leaves them alone in closeAllConnections()', async () => {
    const started = await start();
    const end = await addRawClient(started);
    let finished = false;
    const closing = nextEvent(started.host.close(), 'close').then(() => {
      finished = true;
    });
    started.host.closeAllConnections();
    await turns(50);
    await expectEcho(end);
    expect(finished).toBe(false);
    end.peer.send(close(1000));
    await closing;
  });

  test('can be shut down by destroying the sockets from its connection event', async () => {
    const started = await start();
    const tracked = [];
    started.host.on('connection', (tcp) => tracked.push(tcp));
    const ends = await addRawClients(started, 3);
    await turns(50);
    const closings = ends.map(({ socket }) => closed(socket));
    for (const tcp of tracked) tcp.destroy();
    await nextEvent(started.host.close(), 'close');
    expect((await Promise.all(closings)).map(({ code }) => code)).toEqual([1006, 1006, 1006]);
    await Promise.all(ends.map(({ peer }) => peer.closed));
  });

  test.skipIf(OVER_TLS)('goes on serving HTTP after the WebSocket server has closed', async () => {
    const started = await start();
    started.host.on('request', (_request, response) => response.end('page'));
    const end = await addRawClient(started);
    started.server.close();
    expect(await (await fetch(started.url.replace('ws', 'http'))).text()).toBe('page');
    await expectEcho(end);
  });
});
