import { AsyncLocalStorage } from 'node:async_hooks';
import { subscribe, tracingChannel, unsubscribe } from 'node:diagnostics_channel';
import { once } from 'node:events';
import { expect, onTestFinished, test } from 'vitest';
import { startRpcPair } from '../rpc/harness.mts';
import { closed } from '../support/events.mts';
import { connect, startServer } from '../support/servers.mts';

function record(server, name) {
  const messages = [];
  const listener = (message) => message.server === server && messages.push(message);
  subscribe(name, listener);
  onTestFinished(() => void unsubscribe(name, listener));
  return messages;
}

test('upgrades, refusals and closes are published', async () => {
  const { server, url } = await startServer({ authenticate: (request) => request.url === '/in' });
  const [upgrades, refusals, closes] = ['upgrade', 'refusal', 'close'].map((name) =>
    record(server, `fleetws:${name}`),
  );
  await expect(connect(`${url}/out`)).rejects.toThrow('401');
  const [[socket], client] = await Promise.all([once(server, 'connection'), connect(`${url}/in`)]);
  client.close(4000);
  await closed(socket);
  expect(refusals.map(({ request, reason, status }) => [request.url, reason, status])).toEqual([
    ['/out', 'authenticate', 401],
  ]);
  expect(upgrades.map((message) => [message.socket === socket, message.request.url])).toEqual([
    [true, '/in'],
  ]);
  expect(closes.map((message) => [message.socket === socket, message.code])).toEqual([
    [true, 4000],
  ]);
});

test('calls are traced, and a bound store reaches their handlers', async () => {
  const { rpc, client, peer } = await startRpcPair();
  const [channel, storage, events] = [tracingChannel('fleetws:rpc'), new AsyncLocalStorage(), []];
  const note = (event) => (trace) =>
    trace.peer === peer && events.push([event, trace.error?.message ?? trace.result]);
  const handlers = Object.fromEntries(
    ['start', 'end', 'error', 'asyncStart', 'asyncEnd'].map((event) => [event, note(event)]),
  );
  channel.subscribe(handlers);
  channel.start.bindStore(storage, ({ method, params }) => `${method} ${params}`);
  onTestFinished(() => {
    channel.unsubscribe(handlers);
    channel.start.unbindStore(storage);
  });
  rpc.register('now', () => storage.getStore());
  rpc.register('later', async () => {
    await null;
    throw new Error(storage.getStore());
  });
  expect(await client.call('now', [1])).toBe('now 1');
  expect(events.splice(0)).toEqual([
    ['start', undefined],
    ...['end', 'asyncStart', 'asyncEnd'].map((event) => [event, 'now 1']),
  ]);
  await expect(client.call('later', [2])).rejects.toMatchObject({ code: -32603 });
  expect(events).toEqual([
    ['start', undefined],
    ['end', undefined],
    ...['error', 'asyncStart', 'asyncEnd'].map((event) => [event, 'later 2']),
  ]);
});
