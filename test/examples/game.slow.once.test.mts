import { WebSocket } from 'fleetws';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Match } from '../../examples/game/match.mjs';
import {
  BOTS,
  decodeState,
  encodeSteering,
  GO_AWAY,
  ROUND_TICKS,
} from '../../examples/game/public/protocol.mjs';
import { startTicker } from '../../examples/game/ticker.mjs';
import { MAX_PLAYERS, World } from '../../examples/game/world.mjs';
import { startProxy } from '../client/proxy.mts';
import { closed, collectMessages, Inbox } from '../support/events.mts';
import { dial } from '../support/servers.mts';
import { launchExample, usePages } from './launch.mts';

const GAME = 'game/server.mjs';
const openPage = usePages();

async function join({ url }, match = 'lobby', seat = '') {
  const client = new WebSocket(`${url}/?match=${match}`, ['sparks', seat].filter(Boolean));
  onTestFinished(() => client.terminate());
  const messages = collectMessages(client);
  const { id, token } = JSON.parse(await messages.next());
  const events = [];
  /** Resolves with the next state that `matches`. The events before it go to `events`. */
  async function until(matches) {
    for (;;) {
      const message = await messages.next();
      if (typeof message === 'string') events.push(JSON.parse(message));
      else if (matches(decodeState(message))) return decodeState(message);
    }
  }
  return { client, id, token, events, until };
}

const cometOf = (state, id) => state.comets.find((comet) => comet.id === id);

test('the ticker does not drift, and catches up on a stall within a limit', () => {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'Date'] });
  const start = Date.now();
  let lost = 0;
  const clock = vi.spyOn(performance, 'now').mockImplementation(() => Date.now() - start + lost);
  onTestFinished(() => {
    clock.mockRestore();
    vi.useRealTimers();
  });
  const steps = [];
  startTicker(60, (count) => steps.push(count));
  /** Fires the next timer, `lateness` milliseconds after it is due. */
  function fire(lateness) {
    lost += lateness;
    vi.advanceTimersToNextTimer();
  }

  while (performance.now() < 60_000) fire(3);
  expect(steps.splice(0)).toEqual(Array(3600).fill(1));
  for (const lateness of [100, 10_000, 0]) fire(lateness);
  expect(steps).toEqual([7, 60, 1]);
});

test('players see one world, steer in it, and leave it', async () => {
  const game = await launchExample(GAME, 0, { SEAT_TIME: '50' });
  const [first, second] = [await join(game), await join(game)];
  expect([first.id, second.id]).toEqual([BOTS, BOTS + 1]);
  const state = await second.until(() => true);
  expect(await first.until(({ tick }) => tick >= state.tick)).toEqual(state);

  for (const x of [1, -1]) {
    first.client.send(encodeSteering({ x, y: 0 }));
    await second.until((next) => cometOf(next, first.id).x * x > 50);
  }
  await second.until(({ comets }) => comets.some(({ score }) => score > 0));

  first.client.send('no');
  expect((await closed(first.client)).code).toBe(1003);
  await second.until((next) => !cometOf(next, first.id));
  expect(second.events.map(({ count }) => count)).toEqual([2, 1]);
  expect((await join(game, 'lobby', first.token)).token).not.toBe(first.token);
  game.child.kill('SIGINT');
  expect(await game.exited).toMatchObject({ code: 0, stderr: '' });
});

test('a round ends with its winner', () => {
  const world = new World();
  expect(world.step()).toBeUndefined();
  const comet = Object.assign(world.add(), { score: 40 });
  world.tick = ROUND_TICKS - 1;
  expect(world.step()).toEqual({ id: comet.id, score: 40 });
});

test('seats are limited, and expire unless their players return', () => {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  onTestFinished(() => void vi.useRealTimers());
  const onEmpty = vi.fn();
  const match = new Match(onEmpty);
  const seats = Array.from({ length: MAX_PLAYERS }, () => match.take());
  for (const seat of seats) match.vacate(seat);
  expect(match.take('a guess')).toBeUndefined();
  expect(match.take(seats[0].token)).toBe(seats[0]);
  vi.runAllTimers();
  expect(match.world.comets).toHaveLength(BOTS + 1);
  expect(onEmpty).not.toHaveBeenCalled();
  match.vacate(seats[0]);
  vi.runAllTimers();
  expect(onEmpty).toHaveBeenCalledOnce();
});

test('a match runs only while it has players, who return to their seats', async () => {
  const game = await launchExample(GAME);
  const first = await join(game, 'a');
  const other = await join(game, 'b', first.token);
  expect(other.id).toBe(BOTS);
  expect(other.token).not.toBe(first.token);

  const ousted = closed(first.client);
  const second = await join(game, 'a', first.token);
  expect(second).toMatchObject({ id: first.id, token: first.token });
  expect((await ousted).code).toBe(GO_AWAY);
  const left = await second.until(({ tick }) => tick > 5);
  expect(second.events).toEqual([{ type: 'online', count: 1 }]);
  second.client.close();

  await other.until(({ tick }) => tick > left.tick + 40);
  const third = await join(game, 'a', first.token);
  expect(third.token).toBe(first.token);
  const { tick, comets } = await third.until(() => true);
  expect(tick).toBeGreaterThan(left.tick);
  expect(tick).toBeLessThan(left.tick + 30);
  expect(comets).toHaveLength(BOTS + 1);
});

test('a player who stops reading skips states, and misses no event', async () => {
  const game = await launchExample(GAME, 0, { WORKERS: '1' });
  const slow = await join(game);
  await slow.until(({ tick }) => tick > 3);
  slow.client.pause();
  const other = await join(game);
  await other.until(({ tick }) => tick > 40);
  slow.client.resume();
  let received = 0;
  await slow.until(({ tick }) => ++received && tick > 40);
  expect(received).toBeLessThan(28);
  expect(slow.events.map(({ count }) => count)).toEqual([1, 2]);
});

test('the names and the number of matches are limited', async () => {
  const game = await launchExample(GAME, 0, { WORKERS: '1' });
  expect((await closed(dial(`${game.url}/?match=${'x'.repeat(33)}`))).code).toBe(GO_AWAY);
  for (let match = 0; match < 100; match++) (await join(game, `${match}`)).client.terminate();
  expect((await closed(dial(`${game.url}/?match=more`))).code).toBe(1013);
});

test('a page shows a silent link, and returns to its seat', async (context) => {
  const proxy = await startProxy((await launchExample(GAME, 0, { WORKERS: '1' })).port);
  const address = `http://${proxy.address}/?match=${encodeURIComponent('<i>é</i>')}`;
  const { page, problems } = await openPage(context, address, {
    viewport: { width: 400, height: 400 },
  });
  await page.getByText('<i>é</i> · 1 online').waitFor();
  const banners = new Inbox();
  await page.exposeFunction('report', (banner) => banners.push(banner));
  await page.evaluate(() => {
    const banner = document.getElementById('banner');
    const observer = new MutationObserver(() =>
      report([banner.textContent, document.body.className]),
    );
    observer.observe(banner, { childList: true });
  });
  proxy.silence();
  expect(await banners.take(2)).toEqual([
    ['Link lost. Reconnecting…', 'lost'],
    ['Back in your seat', ''],
  ]);
  expect(problems).toEqual([]);
}, 60_000);

test('a page draws the game and steers with the keyboard', async (context) => {
  const game = await launchExample(GAME);
  const viewport = { width: 400, height: 400 };
  const { page, problems } = await openPage(context, game.page, { viewport });
  await page.locator('#scores .mine').waitFor();
  const watcher = await join(game);

  for (const [key, y] of Object.entries({ ArrowDown: 1, KeyW: -1 })) {
    await page.keyboard.down(key);
    await watcher.until((state) => cometOf(state, BOTS).y * y > 50);
    await page.keyboard.up(key);
  }
  const centreOpacity = await page.evaluate(
    () => document.querySelector('canvas').getContext('2d').getImageData(200, 200, 1, 1).data[3],
  );
  expect(centreOpacity).toBeGreaterThan(0);
  expect(problems).toEqual([]);
}, 60_000);
