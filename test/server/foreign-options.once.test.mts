import { expect, test } from 'vitest';
import { runScriptForJson } from '../support/child.mts';

function warningsOf(...optionSets) {
  return runScriptForJson(`
    import { Server } from 'fleetws';
    const warnings = [];
    process.on('warning', ({ code, message }) => warnings.push([code, message]));
    for (const options of ${JSON.stringify(optionSets)}) new Server({ noServer: true, ...options });
    setImmediate(() => console.log(JSON.stringify(warnings)));`);
}

test('an option of uWebSockets.js or Bun warns once, and names ours', async () => {
  const options = { maxPayloadLength: 1024, idleTimeout: 0, key: 'secret', backpressureLimit: 1 };
  const warnings = await warningsOf(options, options);
  const expected = [
    /"maxPayloadLength" is ignored.*"maxPayload"/,
    /"idleTimeout" is ignored.*"heartbeat"/,
    /"backpressureLimit" is ignored.*"maxBufferedAmount"/,
    /"key" is ignored.*"tls: { key, cert }"/,
  ];
  expect(warnings).toEqual(
    expected.map((text) => ['FLEETWS_ERR_IGNORED_OPTION', expect.stringMatching(text)]),
  );
  expect(`${warnings}`).not.toContain('secret');
});

test("the application's own options do not", async () => {
  expect(await warningsOf({ maxPayload: 1024, game: 'chess' })).toEqual([]);
});
