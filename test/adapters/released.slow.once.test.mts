// A rolling deploy runs the last release beside this code, on one Redis.
import { WebSocket } from 'fleetws';
import { redisAdapter } from 'fleetws/redis';
import { Redis } from 'ioredis';
import { expect, onTestFinished, test } from 'vitest';
import { dialRpc } from '../rpc/harness.mts';
import { startScript } from '../support/child.mts';
import { KiB, range } from '../support/data.mts';
import { collectMessages } from '../support/events.mts';
import { buildRelease, RELEASES } from '../support/releases.mts';
import { connect, HOST } from '../support/servers.mts';
import { enter, startNode as startTopicNode, untilListed } from '../topics/harness.mts';
import { startNode } from './nodes.mts';
import { requireRedis, startRedis } from './redis-server.mts';
import { idle } from './redis-sets.mts';

/** Has the release in `cwd` and this code publish to each other, this code with and without keys. */
async function expectToHearEachOther(cwd) {
  const { url } = await startRedis();
  const { lines } = startScript(
    `
    const { Server } = require('fleetws');
    const { redisAdapter } = require('fleetws/redis');
    const server = new Server({ host: '${HOST}', port: 0, adapter: redisAdapter({ url: '${url}' }) });
    server.on('adapterError', ({ message }) => console.log(message));
    server.on('listening', () => console.log(server.address().port, require.resolve('fleetws')));
    server.on('connection', (socket, { url }) => {
      if (url === '/') for (const room of ['a', 'é']) server.join(socket, room);
      socket.on('message', (json) => {
        const [rooms, text, binary] = JSON.parse(json);
        const options = { binary, except: socket };
        if (rooms) server.publish(rooms, text, options);
        else server.broadcast(text, options);
      });
    });
  `,
    { cwd, type: 'commonjs', env: { FLEETWS_ENGINE: 'fallback' } },
  );
  const [port, main] = (await lines.next()).split(' ');
  expect(main).toContain('fleetws-release-');
  const remote = new WebSocket(`ws://${HOST}:${port}`);
  onTestFinished(() => remote.terminate());
  const heardByRelease = collectMessages(remote);
  await new Promise((resolve) => remote.on('open', resolve));
  const outsider = await connect(`ws://${HOST}:${port}/outsider`);
  const heardByOutsider = collectMessages(outsider);

  const targets = ['a', 'é', ['a', 'é'], null, ['a', ...range(5000).map(String)]];
  const keys = [undefined, '', 'a', '\ud800'.repeat(256)];
  const script = range(200).map((index) => [
    targets[index % 5],
    `${index}😀`,
    index % 3 === 0,
    keys[index % 4],
  ]);
  const expected = script.map(([, text, binary]) => (binary ? Buffer.from(text) : text));
  const broadcasts = expected.filter((_, index) => !script[index][0]);
  const topics = await startTopicNode({ adapter: redisAdapter({ url }) });

  /** Takes what follows the probes that `send` repeats until one is heard. */
  async function play(send, inbox) {
    const timer = setInterval(() => send(['é', 'probe', false]), 5);
    await inbox.next().finally(() => clearInterval(timer));
    for (const step of [['é', 'start', false], ...script]) send(step);
    while ((await inbox.next()) !== 'start');
    return inbox.take(script.length);
  }

  for (const options of [{ url }, { client: idle(new Redis(url, { lazyConnect: true })) }]) {
    const { server, member, errors } = await startNode(redisAdapter(options));
    const { messages } = await member('a', 'é');
    expect(await play((step) => remote.send(JSON.stringify(step)), messages)).toEqual(expected);
    await topics.publishAll('x', ['means nothing to the release']);
    const publish = ([rooms, text, binary, latest]) =>
      rooms
        ? server.publish(rooms, text, { binary, latest })
        : server.broadcast(text, { binary, latest });
    expect(await play(publish, heardByRelease)).toEqual(expected);
    expect(await heardByOutsider.take(2 * broadcasts.length)).toEqual([
      ...broadcasts,
      ...broadcasts,
    ]);
    await server.shutdown();
    expect([errors.items, lines.items]).toEqual([[], []]);
  }
}

test('a released process and new ones hear each other, in order', async (context) => {
  requireRedis(context);
  await expectToHearEachOther(buildRelease(context, RELEASES.first));
});

test('the first release with topics and this code share topics and rooms', async (context) => {
  requireRedis(context);
  const cwd = buildRelease(context, RELEASES.topics);
  const redis = await startRedis();
  const { lines } = startScript(
    `
    const { Server } = require('fleetws');
    const { redisAdapter } = require('fleetws/redis');
    const { RpcServer } = require('fleetws/rpc');
    const authenticate = ({ url }) => ({ id: url.split('=')[1] });
    const adapter = redisAdapter({ url: '${redis.url}' });
    const server = new Server({ host: '${HOST}', port: 0, adapter, authenticate });
    server.on('adapterError', ({ message }) => console.log(message));
    server.on('listening', () => console.log(server.address().port, require.resolve('fleetws')));
    const rpc = new RpcServer(server, { userId: (peer) => peer.identity.id });
    const rooms = rpc.topic('room', { authorize: () => true, history: { size: 6 }, presence: () => 0 });
    for (const name of ['publish', 'history', 'remove']) rpc.register(name, (args) => rooms[name](...args));
  `,
    { cwd, type: 'commonjs', env: { FLEETWS_ENGINE: 'fallback' } },
  );
  const [port, main] = (await lines.next()).split(' ');
  expect(main).toContain('fleetws-release-');
  const dial = (user) => dialRpc(`ws://${HOST}:${port}/?user=${user}`);
  const control = dial('control');
  const forward = (name) => [name, (...args) => control.call(name, args)];
  const old = { dial, rooms: Object.fromEntries(['publish', 'history', 'remove'].map(forward)) };
  const topic = { history: { size: 6 }, presence: () => 0 };
  const fresh = await startTopicNode({ topic, adapter: redisAdapter({ url: redis.url }) });

  for (const [id, one, other] of [
    ['begun by the release', old, fresh],
    ['begun by this code', fresh, old],
  ]) {
    const members = [await enter(one.dial('ada'), id), await enter(other.dial('bob'), id)];
    for (const member of members) await untilListed(member, ['ada', 'bob']);
    const texts = range(9).map((index) => `${index}é`.padEnd(300 * KiB));
    const positions = [];
    for (const [index, text] of texts.entries()) {
      const [first, second] = index % 2 ? [one, other] : [other, one];
      positions.push(await first.rooms.publish(id, text, { key: `${index}` }));
      expect(await second.rooms.publish(id, 'again', { key: `${index}` })).toBe(positions[index]);
    }
    for (const { seen } of members) expect(await seen.take(9)).toEqual(texts);
    for (const { rooms, dial } of [one, other]) {
      expect((await rooms.history(id)).map(({ position }) => position)).toEqual(positions.slice(3));
      const { seen } = await enter(dial('ada'), id, { since: positions[2] });
      expect(seen.items).toEqual(texts.slice(3));
    }
    await one.rooms.remove(id, 'bob');
    expect(await members[1].closes.next()).toMatchObject({ code: 'FLEETWS_ERR_RPC_REMOVED' });
    await untilListed(members[0], ['ada']);
  }
  expect([fresh.adapterErrors.items, lines.items]).toEqual([[], []]);
  await expectToHearEachOther(cwd);
});
