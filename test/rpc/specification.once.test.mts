// The examples in section 7 of the JSON-RPC 2.0 specification, and the rules around them.
import { expect, test } from 'vitest';
import { request, startRpc } from './harness.mts';

const result = (value, id) => ({ jsonrpc: '2.0', result: value, id });
const failure = (code, message, id = null) => ({ jsonrpc: '2.0', error: { code, message }, id });
const PARSE_ERROR = failure(-32700, 'Parse error');
const INVALID = failure(-32600, 'Invalid Request');
const NOTHING = undefined;

async function start() {
  const { rpc, raw } = await startRpc();
  const notified = [];
  rpc.register('subtract', (params) =>
    Array.isArray(params) ? params[0] - params[1] : params.minuend - params.subtrahend,
  );
  rpc.register('sum', async (numbers) => numbers.reduce((total, number) => total + number));
  rpc.register('get_data', () => ['hello', 5]);
  for (const name of ['update', 'notify_hello', 'notify_sum']) {
    rpc.register(name, (params) => void notified.push([name, params]));
  }
  return { ...(await raw()), notified };
}

async function expectAnswer(message, expected, notifications = []) {
  const { send, next, ask, notified } = await start();
  send(message);
  if (expected !== NOTHING) {
    const answer = await next();
    // The replies to a batch may come in any order.
    const sorted = (value) => (Array.isArray(value) ? value.toSorted(byId) : value);
    const byId = (a, b) => String(a.id).localeCompare(String(b.id));
    expect(sorted(answer)).toEqual(sorted(expected));
  }
  expect(await ask(request('sum', [1], 'last'))).toEqual(result(1, 'last'));
  expect(notified).toEqual(notifications);
}

test.each([
  ['positional parameters', request('subtract', [42, 23], 1), result(19, 1)],
  ['positional parameters, swapped', request('subtract', [23, 42], 2), result(-19, 2)],
  ['named parameters', request('subtract', { subtrahend: 23, minuend: 42 }, 3), result(19, 3)],
  [
    'named parameters, swapped',
    request('subtract', { minuend: 42, subtrahend: 23 }, 4),
    result(19, 4),
  ],
  ['a notification', request('update', [1, 2, 3, 4, 5]), NOTHING, [['update', [1, 2, 3, 4, 5]]]],
  ['a notification of no method', request('foobar'), NOTHING],
  ['no such method', request('foobar', undefined, '1'), failure(-32601, 'Method not found', '1')],
  ['invalid JSON', '{"jsonrpc": "2.0", "method": "foobar, "params": "bar", "baz]', PARSE_ERROR],
  ['an invalid request', request(1, 'bar'), INVALID],
  [
    'a batch of invalid JSON',
    '[{"jsonrpc": "2.0", "method": "sum", "params": [1,2,4], "id": "1"}, {"jsonrpc": "2.0", "method"]',
    PARSE_ERROR,
  ],
  ['an empty array', [], INVALID],
  ['an invalid batch of one', [1], [INVALID]],
  ['an invalid batch', [1, 2, 3], [INVALID, INVALID, INVALID]],
  [
    'a batch',
    [
      request('sum', [1, 2, 4], '1'),
      request('notify_hello', [7]),
      request('subtract', [42, 23], '2'),
      { foo: 'boo' },
      request('foo.get', { name: 'myself' }, '5'),
      request('get_data', undefined, '9'),
    ],
    [
      result(7, '1'),
      result(19, '2'),
      INVALID,
      failure(-32601, 'Method not found', '5'),
      result(['hello', 5], '9'),
    ],
    [['notify_hello', [7]]],
  ],
  [
    'a batch of notifications',
    [request('notify_sum', [1, 2, 4]), request('notify_hello', [7])],
    NOTHING,
    [
      ['notify_sum', [1, 2, 4]],
      ['notify_hello', [7]],
    ],
  ],
])('example: %s', (_name, ...example) => expectAnswer(...example));

test.each([
  ['the id 0', request('sum', [1], 0), result(1, 0)],
  ['an empty id', request('sum', [1], ''), result(1, '')],
  ['the id null', request('sum', [1], null), result(1, null)],
  ['no result', request('update', [], 1), result(null, 1), [['update', []]]],
  ['an object as the id', request('sum', [1], {}), INVALID],
  ['another version', { ...request('sum', [1], 1), jsonrpc: '1.0' }, { ...INVALID, id: 1 }],
  ['a string as the parameters', request('sum', 'text', 1), { ...INVALID, id: 1 }],
  ['an id alone', { jsonrpc: '2.0', id: 1 }, { ...INVALID, id: 1 }],
  ['an event from a client', { notification: 'update', params: [] }, INVALID],
  ['null', 'null', INVALID],
  ['a nested batch', [[request('sum', [1], 1)]], [INVALID]],
  ['a reply that nobody waits for', result(1, 1), NOTHING],
  ['an error', PARSE_ERROR, NOTHING],
  ['JSON in a binary message', Buffer.from(JSON.stringify(request('sum', [1], 1))), result(1, 1)],
  ['bytes that are not UTF-8', Buffer.of(0x22, 0xff, 0x22), PARSE_ERROR],
])('rule: %s', (_name, ...example) => expectAnswer(...example));
