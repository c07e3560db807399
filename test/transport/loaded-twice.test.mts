import { expect, test } from 'vitest';
import { runScriptForJson } from '../support/child.mts';
import { FORCED_IO, NATIVE_IO } from './setups.mts';

/** As Jest does, this loads the JavaScript again and shares the addon. */
const PRELUDE = `
  const { once } = require('node:events');
  function load() {
    for (const path of Object.keys(require.cache)) if (path.endsWith('.js')) delete require.cache[path];
    // A module holds what it has required, so each copy gets a parent of its own.
    return require('node:module').createRequire(process.cwd() + '/')('fleetws');
  }
  async function converse(ServerCopy, ClientCopy) {
    const server = new ServerCopy.Server(0, { host: '127.0.0.1' });
    server.on('connection', (socket) => socket.on('message', (data) => socket.send(data)));
    await once(server, 'listening');
    const client = new ClientCopy('ws://127.0.0.1:' + server.address().port);
    await once(client, 'open');
    client.send('hello');
    const [echo] = await once(client, 'message');
    const { transport, nativeConnections } = server.stats();
    await server.shutdown();
    return { echo: String(echo), transport, nativeConnections };
  }`;

test('two copies in one thread both get the fast transport', async () => {
  const found = await runScriptForJson(
    `${PRELUDE}
    const [first, second] = [load(), load()];
    Promise.all([converse(first, second), converse(second, first)]).then((results) =>
      console.log(JSON.stringify({ distinct: first !== second, results })));`,
    { type: 'commonjs' },
  );
  const result = { echo: 'hello', transport: FORCED_IO, nativeConnections: Number(NATIVE_IO) };
  expect(found).toEqual({ distinct: true, results: [result, result] });
});

test.runIf(NATIVE_IO)('a copy that nothing holds gives its descriptor back', async () => {
  const { before, loaded, after } = await runScriptForJson(
    `${PRELUDE}
    const count = () => require('node:fs').readdirSync('/proc/self/fd').length;
    (async () => {
      await converse(load(), load());
      const before = count();
      for (let i = 0; i < 8; i++) await converse(load(), load());
      const loaded = count();
      // Under Jest, these go with the test file's own process object.
      process.removeAllListeners('exit');
      for (let i = 0; i < 100 && count() > before; i++) {
        gc();
        await new Promise((resolve) => setTimeout(resolve, 10));
      }
      console.log(JSON.stringify({ before, loaded, after: count() }));
    })();`,
    { type: 'commonjs' },
  );
  expect(loaded).toBeGreaterThanOrEqual(before);
  expect(after).toBeLessThanOrEqual(before);
});
