// Clients that know JSON-RPC 2.0 and nothing more.
import { JSONRPCClient, JSONRPCServer, JSONRPCServerAndClient } from 'json-rpc-2.0';
import { Client as RpcWebsockets } from 'rpc-websockets';
import { expect, onTestFinished, test } from 'vitest';
import { listen } from 'vscode-ws-jsonrpc';
import { WebSocket } from 'ws';
import { Inbox, nextEvent } from '../support/events.mts';
import { connect, dial } from '../support/servers.mts';
import { hear, INVALID_OPTION, never, request, startRpc, startRpcPair } from './harness.mts';

/** Each resolves with `call`, and passes the event `feed` to `heard` and faults to `complain`. */
const CLIENTS = {
  async 'json-rpc-2.0'(url, heard, complain) {
    const socket = await connect(url, {}, WebSocket);
    const client = new JSONRPCClient((message) => socket.send(JSON.stringify(message)));
    const ends = new JSONRPCServerAndClient(new JSONRPCServer(), client, { errorListener() {} });
    ends.addMethod('feed', heard);
    socket.on('message', (data) => ends.receiveAndSend(JSON.parse(data)).catch(complain));
    return (name, params) => ends.request(name, params);
  },
  async 'vscode-ws-jsonrpc'(url, heard, complain) {
    const logger = { error: complain, warn: complain, info() {}, log() {} };
    const connection = await new Promise((onConnection) => {
      listen({ webSocket: dial(url, {}, WebSocket), logger, onConnection });
    });
    connection.onNotification('feed', heard);
    connection.listen();
    return (name, params) => connection.sendRequest(name, ...params);
  },
};

async function subscribe(name, options) {
  const { rpc, url } = await startRpc(options);
  rpc.event('feed');
  const seen = new Inbox();
  const call = await CLIENTS[name](
    url,
    (data) => void seen.push(data),
    () => void seen.push('complaint'),
  );
  expect(await call('echo', [1, 2])).toEqual([1, 2]);
  expect(await call('rpc.on', ['feed'])).toEqual({ feed: 'ok' });
  return { rpc, seen };
}

test.for(Object.keys(CLIENTS))('%s hears events only as notifications', async (name) => {
  const standard = await subscribe(name, { events: 'notifications' });
  standard.rpc.publish('feed', { price: 7 });
  standard.rpc.broadcast('feed');
  standard.rpc.publish('feed', 'text');
  const lone = name === 'json-rpc-2.0' ? ['text'] : 'text';
  expect(await standard.seen.take(3)).toEqual([{ price: 7 }, undefined, lone]);

  const usual = await subscribe(name, {});
  usual.rpc.publish('feed', { price: 7 });
  expect(await usual.seen.next()).toBe('complaint');
});

test('a fleetws client gets the same data and topics from notifications', async () => {
  const { rpc, client, raw } = await startRpcPair({ events: 'notifications' });
  rpc.event('feed');
  const rooms = rpc.topic('room', { authorize: () => true });
  const [feed, watcher] = [hear(client, 'feed'), await raw()];
  const values = [{ a: 1 }, [1], [], 0, false, null, 'text', undefined];
  for (const value of values) rpc.broadcast('feed', value);
  expect(await feed.take(values.length)).toEqual(values);
  expect(await watcher.next()).toEqual(request('feed', { a: 1 }));

  const room = client.join('room', 'a');
  const said = new Promise((resolve) => room.on('message', resolve));
  await room.ready;
  await rooms.publish('a', 'hello');
  expect(await said).toBe('hello');
});

test('notifications reach the listeners of a client that is busy with calls', async () => {
  const limits = { maxCalls: 1, maxWaitingCalls: 0 };
  const { rpc, client, peer } = await startRpcPair({ events: 'notifications' }, limits);
  client.register('busy', never);
  rpc.event('feed');
  const feed = hear(client, 'feed');
  peer.notify('busy');
  for (const value of [1, 2]) rpc.broadcast('feed', value);
  expect(await feed.take(2)).toEqual([1, 2]);
});

test('an unknown form of events is refused', async () => {
  await expect(startRpc({ events: 'standard' })).rejects.toMatchObject(INVALID_OPTION);
});

test('a lone number or boolean is taken as parameters, and a string is not', async () => {
  const { url, client, peer, raw } = await startRpcPair();
  client.register('echo', (params) => params);
  for (const value of [7, 0, -1.5, true, false]) {
    expect([await client.call('echo', value), await peer.call('echo', value)]).toEqual([
      value,
      value,
    ]);
  }
  const theirs = new RpcWebsockets(url, { reconnect: false });
  onTestFinished(() => theirs.close());
  await nextEvent(theirs, 'open');
  expect([await theirs.call('echo', 7), await theirs.call('echo', true)]).toEqual([7, true]);
  expect((await (await raw()).ask(request('echo', 'text', 1))).error.code).toBe(-32600);
});
