import { expect, onTestFinished, test, vi } from 'vitest';
import { BOTS, decodeMessage, encodeSteering } from '../../examples/game/public/protocol.mjs';
import { startTicker } from '../../examples/game/ticker.mjs';
import { closed, collectMessages } from '../support/events.mts';
import { dial } from '../support/servers.mts';
import { launchExample, usePages } from './launch.mts';

const GAME = 'game/server.mjs';
const openPage = usePages();

async function join({ url }) {
  const client = dial(url);
  const messages = collectMessages(client);
  const { id } = decodeMessage(await messages.next());
  /** Resolves with the next state that `matches`. */
  async function until(matches) {
    for (;;) {
      const state = decodeMessage(await messages.next());
      if (matches(state)) return state;
    }
  }
  return { client, id, until };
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
  const game = await launchExample(GAME);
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
  game.child.kill('SIGINT');
  expect(await game.exited).toMatchObject({ code: 0, stderr: '' });
});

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
