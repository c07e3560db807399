// Replies are compared as text, since parsing them would round their ids again.
import fc from 'fast-check';
import { RpcError } from 'fleetws/rpc';
import { expect, test } from 'vitest';
import { collectMessages } from '../support/events.mts';
import { connect } from '../support/servers.mts';
import { dialRpc, startRpc } from './harness.mts';

const BIG = '1734567890123456789';
/** It rounds to the same number as BIG. */
const TWIN = '1734567890123456788';

const call = (method, id) => `{"jsonrpc":"2.0","method":"${method}","id":${id}}`;
const result = (value, id) => `{"jsonrpc":"2.0","result":${value},"id":${id}}`;
const failure = (code, message, id) =>
  `{"jsonrpc":"2.0","error":{"code":${code},"message":"${message}"},"id":${id}}`;

async function start(options) {
  const { rpc, url } = await startRpc(options);
  rpc.register('one', () => 1);
  rpc.register('wait', (_params, { signal }) => {
    return new Promise((resolve) => signal.addEventListener('abort', () => resolve('stopped')));
  });
  const socket = await connect(url);
  const messages = collectMessages(socket);
  const ask = (...texts) => {
    for (const text of texts) socket.send(text);
    return messages.next();
  };
  return { rpc, url, ask };
}

test('an id comes back as it was written, in results, errors and batches', async () => {
  const { ask } = await start();
  const odd = ['1e400', '-1E+400', '1e-400', '1.10', '1.0', '1e2', '-0', '9007199254740991.2'];
  for (const id of [BIG, `-${BIG}`, ...odd, '7', `"${BIG}"`]) {
    expect(await ask(call('one', id))).toBe(result(1, id));
    expect(await ask(Buffer.from(call('one', id)))).toBe(result(1, id));
    expect(await ask(`{"id" : ${id}, "jsonrpc":"2.0","method":"one"}\n`)).toBe(result(1, id));
    expect(await ask(call('none', id))).toBe(failure(-32601, 'Method not found', id));
    expect(await ask(`{"id":${id}}`)).toBe(failure(-32600, 'Invalid Request', id));
    expect(await ask(`[${call('one', 2)}, 3, ${call('one', id)}]`)).toBe(
      `[${result(1, 2)},${failure(-32600, 'Invalid Request', null)},${result(1, id)}]`,
    );
  }
});

test('the id is found whatever surrounds it', async () => {
  const { ask } = await start();
  const id = fc.stringMatching(/^-?(0|[1-9]\d{0,25})(\.\d{1,25})?([eE][-+]?\d{1,3})?$/);
  const decoy = fc.constantFrom({ id: 1.5 }, '"id":2.5}', '\\', '\\"]}', [[{ id: 2 ** 60 }], {}]);
  const params = fc.array(fc.oneof(decoy, fc.jsonValue({ maxDepth: 3 })), { maxLength: 4 });
  const order = fc.shuffledSubarray([0, 1, 2, 3], { minLength: 4 });
  const space = fc.constantFrom('', ' ', '\r\n\t');
  const request = fc.tuple(id, params, order, space).map(([id, params, order, space]) => {
    const members = [
      '"jsonrpc":"2.0"',
      '"method":"one"',
      `"params":${JSON.stringify(params, null, space)}`,
      `"id"${space}:${space}${id}`,
    ];
    const text = order.map((index) => space + members[index] + space).join();
    return { text: `${space}{${text}}${space}`, reply: result(1, id) };
  });
  const property = fc.asyncProperty(fc.array(request, { minLength: 1 }), async (requests) => {
    expect(await ask(requests[0].text)).toBe(requests[0].reply);
    const batch = (part) => `[${requests.map((item) => item[part])}]`;
    expect(await ask(batch('text'))).toBe(batch('reply'));
  });
  await fc.assert(property, { seed: 1734, numRuns: 150 });
  const repeated = `{"id":1.5,"jsonrpc":"2.0","method":"one","\\u0069d":${BIG}}`;
  expect(await ask(repeated)).toBe(result(1, BIG));
});

test('a cancellation finds its own call among ids that round alike', async () => {
  const { ask } = await start();
  const cancel = (id) => `{"jsonrpc":"2.0","method":"rpc.cancel","params":[${id}]}`;
  const calls = [BIG, TWIN, `"${BIG}"`, '1.10', '5'].map((id) => call('wait', id));
  expect(await ask(...calls, cancel(BIG))).toBe(result('"stopped"', BIG));
  expect(await ask(cancel('1.1'))).toBe(result('"stopped"', '1.10'));
  expect(await ask(cancel('0.50e1'))).toBe(result('"stopped"', 5));
  expect(await ask(`[${cancel(`${TWIN}.0`)}]`)).toBe(result('"stopped"', TWIN));
  expect(await ask(cancel(`"${BIG}"`))).toBe(result('"stopped"', `"${BIG}"`));
});

test('ws-wrapper keeps its ids too', async () => {
  const { ask } = await start({ dialect: 'ws-wrapper' });
  const calls = [BIG, TWIN].map((id) => `{"a":["wait"],"i":${id}}`);
  expect(await ask(...calls, `{"a":["rpc.cancel",${BIG}]}`)).toBe(`{"d":"stopped","i":${BIG}}`);
});

test("a codec's 64-bit id comes back", async () => {
  const codec = {
    decode: (text) => ({ jsonrpc: '2.0', method: 'one', id: BigInt(text) }),
    encode: ({ id, result }) => `${id} ${result}`,
  };
  expect(await (await start({ codec })).ask(BIG)).toBe(`${BIG} 1`);
});

test('a client keeps the ids of its server, and knows its own in another spelling', async () => {
  const { server, url } = await startRpc({ path: '/elsewhere' });
  const answered = new Promise((resolve) => {
    server.on('connection', async (socket) => {
      const messages = collectMessages(socket);
      const { id } = JSON.parse(await messages.next());
      socket.send(result('"found"', `${id}.0`));
      socket.send(call('none', BIG));
      resolve(messages.next());
    });
  });
  expect(await dialRpc(url).call('any')).toBe('found');
  expect(await answered).toBe(failure(-32601, 'Method not found', BIG));
});

test('a result that JSON would leave out is null', async () => {
  const { rpc, ask } = await start();
  const results = [() => {}, Symbol('any'), { toJSON() {} }, { toJSON: () => Symbol('any') }];
  rpc.register('next', () => results.pop());
  rpc.register('date', () => new Date(0));
  while (results.length > 0) expect(await ask(call('next', 1))).toBe(result(null, 1));
  expect(await ask(call('date', 1))).toBe(result('"1970-01-01T00:00:00.000Z"', 1));
});

test.for([
  [{ code: 'E_BUSY' }, 'Busy', { code: 'E_BUSY', message: 'Busy' }],
  [{ code: 1.5 }, 'Busy', { code: 1.5, message: 'Busy' }],
  [{ code: undefined }, 'Busy', { message: 'Busy' }],
])('an error that was given %o still has an integer code', async ([fields, message, data]) => {
  const { rpc, ask } = await start();
  rpc.register('fail', () => Promise.reject(Object.assign(new RpcError(7, 'Busy'), fields)));
  expect(JSON.parse(await ask(call('fail', 1))).error).toEqual({ code: -32000, message, data });
});

test('an error always has a string as its message', async () => {
  const { rpc, ask } = await start();
  rpc.register('fail', () => Promise.reject(Object.assign(new RpcError(7, ''), { message: {} })));
  expect(await ask(call('fail', 1))).toBe(failure(7, 'Remote error', 1));
});
