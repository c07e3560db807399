import { WebSocket } from 'fleetws';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { range } from '../support/data.mts';
import { Inbox, turns } from '../support/events.mts';
import { faceRawPeer, rawConnect, upgradeRequest } from '../support/raw-peer.mts';
import { startServer } from '../support/servers.mts';

// fleetws looks through fake timers. These forward to them, and it cannot look through that.
vi.hoisted(() => {
  const timers = require('node:timers');
  for (const name of ['setTimeout', 'clearTimeout', 'setInterval', 'clearInterval']) {
    timers[name] = (...args) => globalThis[name](...args);
  }
});

test('handshakeTimeout is 10 s unless set', async () => {
  const verdicts = new Inbox();
  const { port } = await startServer({ verifyClient: (_info, done) => verdicts.push(done) });
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  onTestFinished(() => vi.useRealTimers());
  const clock = vi.spyOn(performance, 'now').mockReturnValue(0);
  onTestFinished(() => clock.mockRestore());
  const [punctual, late] = [await rawConnect(port), await rawConnect(port)];
  punctual.send(upgradeRequest());
  const accept = await verdicts.next();
  late.send(upgradeRequest());
  await verdicts.next();

  vi.advanceTimersByTime(9999);
  accept(true);
  expect((await punctual.head()).status).toBe(101);
  vi.advanceTimersByTime(1);
  await expect(late.head()).rejects.toThrow('Ended');
}, 8000);

describe('over two minutes of silence', () => {
  /** The seconds at which the peer was first pinged, and at which it was ended. */
  async function watchSilence(role, options) {
    vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] });
    onTestFinished(() => vi.useRealTimers());
    const { socket, peer } = await faceRawPeer(role, options);
    const seconds = {};
    for (const second of range(120)) {
      vi.advanceTimersByTime(1000);
      await turns(3);
      if (peer.frames.items.length > 0) seconds.pinged ??= second + 1;
      if (socket.readyState !== WebSocket.OPEN) seconds.ended ??= second + 1;
    }
    return seconds;
  }

  test.each([
    ['server', {}],
    ['server', { heartbeat: true }],
    ['client', { heartbeat: true }],
  ])('a %s under %j pings, and ends the peer after a minute', async (role, options) => {
    const { pinged, ended } = await watchSilence(role, options);
    expect(pinged).toBeGreaterThanOrEqual(15);
    expect(ended).toBeGreaterThanOrEqual(60);
    expect(ended).toBeLessThan(80);
  });

  test.each([
    ['server', { heartbeat: false }],
    ['client', {}],
  ])('a %s under %j does nothing', async (role, options) => {
    expect(await watchSilence(role, options)).toEqual({});
  });
});
