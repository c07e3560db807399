import { getEventListeners, once } from 'node:events';
import { RpcError, RpcServer } from 'fleetws/rpc';
import { expect, test } from 'vitest';
import { z } from 'zod';
import { range } from '../support/data.mts';
import { collectMessages, Inbox } from '../support/events.mts';
import {
  CLOSED,
  collect,
  deferred,
  hear,
  INVALID_OPTION,
  never,
  startRpc,
  startRpcPair,
  TIMEOUT,
  thrownBy,
  UNSUPPORTED,
} from './harness.mts';

/** Runs a test from the client to the server, and from the server to the client. */
function bothWays(title, body) {
  for (const dialect of ['json-rpc', 'ws-wrapper']) {
    test.each(['server', 'client'])(`${title} (${dialect}, to the %s)`, async (side) => {
      const { rpc, client, peer, faults } = await startRpcPair({ dialect });
      if (side === 'server') return body({ caller: client, callee: rpc, faults, peer });
      client.register('echo', (params) => params);
      return body({ caller: peer, callee: client, faults: collect(client, 'handlerError'), peer });
    });
  }
}

bothWays('notifications arrive in order with calls', async ({ caller, callee }) => {
  const seen = [];
  callee.register('note', ([number]) => seen.push(number));
  caller.notify('note', [1]);
  caller.notify('unknown', []);
  expect(await caller.call('note', [2])).toBe(2);
  expect(seen).toEqual([1, 2]);
});

bothWays('an RpcError carries its code and data', async ({ caller, callee, faults }) => {
  callee.register('fail', async () => {
    throw new RpcError(404, 'No such order', { order: 7 });
  });
  const error = await caller.call('fail').catch((thrown) => thrown);
  expect(error).toBeInstanceOf(RpcError);
  expect(error).toMatchObject({ code: 404, message: 'No such order', data: { order: 7 } });
  expect(faults.items).toEqual([]);
});

bothWays('any other failure is reported, and not told', async ({ caller, callee, faults }) => {
  const secret = Object.assign(new Error('the password is swordfish'), { code: 5 });
  const handlers = {
    throws() {
      throw secret;
    },
    rejects: () => Promise.reject(secret),
    unwritable: () => 1n,
    unwritableError: () => Promise.reject(new RpcError(1, 'swordfish', 1n)),
  };
  for (const [name, handler] of Object.entries(handlers)) {
    callee.register(name, handler);
    const { code, message, data } = await caller.call(name).catch((thrown) => thrown);
    expect([code, message, data]).toEqual([-32603, 'Internal error', undefined]);
  }
  caller.notify('throws');
  const unwritable = expect.any(TypeError);
  expect(await faults.take(5)).toEqual([secret, secret, unwritable, unwritable, secret]);
});

bothWays('a time-out or an abort reaches the handler', async ({ caller, callee, faults }) => {
  const signals = new Inbox();
  callee.register('wait', async (_params, { signal }) => {
    signals.push(signal);
    await once(signal, 'abort');
    signal.throwIfAborted();
  });
  await expect(caller.call('wait', [], { timeout: 5 })).rejects.toMatchObject(TIMEOUT);
  const controller = new AbortController();
  const aborted = caller.call('wait', [], { signal: controller.signal });
  const [first, second] = await signals.take(2);
  expect(second.aborted).toBe(false);
  controller.abort('enough');
  await expect(aborted).rejects.toBe('enough');
  await expect(caller.call('wait', [], { signal: controller.signal })).rejects.toBe('enough');

  await caller.call('echo', []);
  expect([first.aborted, second.aborted, signals.items, faults.items]).toEqual([
    true,
    true,
    [],
    [],
  ]);
});

bothWays('closing rejects calls and aborts handlers', async ({ caller, callee, peer }) => {
  const started = deferred();
  callee.register('wait', (_params, { signal }) => {
    started.resolve(signal);
    return never();
  });
  const call = caller.call('wait', [], { timeout: 0 });
  const aborted = once(await started.promise, 'abort');
  peer.socket.terminate();
  await expect(call).rejects.toMatchObject(CLOSED);
  await aborted;
  await expect(peer.call('echo', [])).rejects.toMatchObject(CLOSED);
});

bothWays('a schema checks and converts parameters', async ({ caller, callee }) => {
  const params = z.tuple([z.object({ count: z.coerce.number().int() })]);
  callee.register('now', ([{ count }]) => count + 1, { params });
  callee.register('later', ([{ count }]) => count + 1, { params: params.refine(async () => true) });
  for (const name of ['now', 'later']) {
    expect(await caller.call(name, [{ count: '41' }])).toBe(42);
    await expect(caller.call(name, [{ count: 0.5 }])).rejects.toMatchObject({
      code: -32602,
      data: [{ message: expect.any(String), path: [0, 'count'] }],
    });
  }
});

test.each(['json-rpc', 'ws-wrapper', 'typed'])('no name is special in %s', async (dialect) => {
  const { rpc, client, peer, faults } = await startRpcPair({ dialect });
  const names = ['__proto__', 'constructor', 'toString', 'error', 'close', 'open', 'disconnect'];
  const local = [
    ...['error', 'close', 'open'].map((name) => collect(client, name)),
    ...['error', 'close', 'disconnect'].map((name) => collect(rpc, name)),
  ];
  const called = new Inbox();
  rpc.register('mark', () => called.push('mark'));
  for (const name of names) {
    client.notify(name, []);
    peer.notify(name, []);
  }
  client.notify('mark', []);
  expect(await called.next()).toBe('mark');

  for (const name of names) {
    rpc.register(name, () => called.push(name));
    rpc.event(name);
    const heard = hear(client, name);
    if (dialect === 'json-rpc') await client.subscribe(name);
    client.notify(name, []);
    expect(await called.next()).toBe(name);
    rpc.publish(name, [name]);
    while ((await heard.next()).length === 0);
  }
  expect([...local, faults].flatMap(({ items }) => items)).toEqual([]);
});

test('inherited names are unknown methods and events', async () => {
  const { client } = await startRpcPair();
  for (const name of ['__proto__', 'constructor', 'hasOwnProperty']) {
    await expect(client.call(name)).rejects.toMatchObject({ code: -32601 });
    await expect(client.subscribe(name)).rejects.toMatchObject({
      code: 'FLEETWS_ERR_RPC_UNKNOWN_EVENT',
    });
  }
});

test('a batch is one message, and a large one is split', async () => {
  const { client, peer } = await startRpcPair();
  const sent = collectMessages(peer.socket);
  const calls = client.batch(() => {
    client.notify('echo', []);
    return range(150).map((index) => client.call('echo', [index]));
  });
  expect(await Promise.all(calls)).toEqual(range(150).map((index) => [index]));
  expect(sent.items.map((text) => JSON.parse(text).length)).toEqual([100, 51]);
});

test('calls that share a signal put one listener on it', async () => {
  const { client } = await startRpcPair();
  const { signal } = new AbortController();
  await Promise.all(range(50).map(() => client.call('echo', [], { signal })));
  expect(getEventListeners(signal, 'abort')).toHaveLength(1);
});

test('without a listener, a failed handler is a warning', async () => {
  const { rpc, client } = await startRpcPair();
  rpc.removeAllListeners('handlerError');
  rpc.register('fail', () => Promise.reject(new Error('expected by this test')));
  client.notify('fail');
  const [warning] = await once(process, 'warning');
  expect(warning.code).toBe('FLEETWS_ERR_RPC_HANDLER');
  expect(warning.detail).toContain('expected by this test');
});

test('a dialect says what it cannot carry', async () => {
  const json = await startRpcPair();
  const wrapper = await startRpcPair({ dialect: 'ws-wrapper' });
  const typed = await startRpcPair({ dialect: 'typed' });
  for (const attempt of [
    () => json.client.call('echo', 'text'),
    () => json.client.call('echo', Number.NaN),
    () => json.client.of('chat'),
    () => json.rpc.of('chat'),
    () => wrapper.client.call('echo', { not: 'a list' }),
    () => wrapper.client.batch(() => {}),
    () => wrapper.client.subscribe('feed'),
    () => typed.client.call('echo'),
    () => typed.peer.call('echo'),
    () => typed.client.login({}),
    () => typed.client.joinPool(),
    () => typed.client.openStream('file'),
    () => typed.rpc.registerStream('file', () => {}),
  ]) {
    await expect(async () => attempt(), String(attempt)).rejects.toMatchObject(UNSUPPORTED);
  }
});

test('wrong arguments are named', async () => {
  const { server, rpc, join } = await startRpc();
  const { client } = await join();
  for (const attempt of [
    () => new RpcServer({}),
    () => new RpcServer(server, { dialect: 'constructor' }),
    () => new RpcServer(server, { maxCalls: 0 }),
    () => new RpcServer(server, { codec: {} }),
    () => new RpcServer(server, { path: 'rpc' }),
    () => new RpcError('E_NOPE', 'text'),
    () => rpc.register('rpc.on', () => {}),
    () => rpc.register('a', 'b'),
    () => rpc.register('a', () => {}, { params: {} }),
    () => rpc.register('a', () => {}, { protected: 'yes' }),
    () => client.call(5),
    () => client.call('echo', [], 1000),
    () => client.call('echo', [], { timeout: 2 ** 31 }),
    () => client.call('echo', [], { signal: {} }),
  ]) {
    await expect(async () => attempt(), String(attempt)).rejects.toMatchObject(INVALID_OPTION);
  }
  expect(thrownBy(() => rpc.register('echo', () => {})).code).toBe('FLEETWS_ERR_RPC_DUPLICATE');
});
