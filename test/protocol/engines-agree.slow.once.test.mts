import { once } from 'node:events';
import { createRequire } from 'node:module';
import { dirname } from 'node:path';
import fc from 'fast-check';
import { expect, test, vi } from 'vitest';
import { digest } from '../support/data.mts';
import { collectEvents, turns } from '../support/events.mts';
import { encodeFrame } from '../support/frames.mts';
import { upgradeResponse } from '../support/raw-peer.mts';
import { upgradeWire, Wire } from '../support/wire.mts';
import { applyDamage, conversation, cutAtPlaces, damage, places, script } from './streams.mts';

const SEED = 6455;

// Each test opens thousands of sockets, which takes long on a busy machine.
vi.setConfig({ testTimeout: 120_000 });

/** Loads a fresh copy of the package, which picks its engine as it loads. */
function loadWith(engine) {
  const require = createRequire(import.meta.url);
  const directory = dirname(require.resolve('fleetws'));
  for (const path of Object.keys(require.cache)) {
    if (path.startsWith(directory)) delete require.cache[path];
  }
  vi.stubEnv('FLEETWS_ENGINE', engine);
  return require('fleetws');
}

const native = loadWith('native');
const fallback = loadWith('fallback');

async function openClientWire(library, options, extensions) {
  const wire = new Wire();
  const socket = new library.WebSocket('ws://127.0.0.1', {
    ...options,
    createConnection: () => wire,
  });
  while (wire.writes.length === 0) await turns();
  const [, key] = /sec-websocket-key: (\S+)/i.exec(wire.writes.splice(0).join(''));
  const request = { headers: { 'sec-websocket-key': key } };
  const opened = once(socket, 'open');
  wire.push(upgradeResponse(request, { 'Sec-WebSocket-Extensions': extensions }));
  await opened;
  return { socket, wire };
}

function open(library, { role, deflate }, limits) {
  const sender = role === 'server' ? 'client' : 'server';
  const reset = deflate?.takeover ? '' : `; ${sender}_no_context_takeover`;
  const extensions = deflate
    ? `permessage-deflate; ${sender}_max_window_bits=${deflate.windowBits}${reset}`
    : undefined;
  const options = { perMessageDeflate: true, heartbeat: false, ...limits };
  return role === 'server'
    ? upgradeWire(new library.Server({ noServer: true, ...options }), extensions)
    : openClientWire(library, options, extensions);
}

const brief = ([name, ...rest]) => [name, ...(name === 'message' ? rest.map(digest) : rest)];

/**
 * Gives `reads` to a new socket, and resolves with all that it emitted and wrote. The stream ends
 * only after the `awaited` events, because an end that overtakes an inflation silences replies.
 */
async function outcomeOf(library, setup, limits, reads, awaited) {
  const { socket, wire } = await open(library, setup, limits);
  const events = collectEvents(socket);
  const errors = [];
  socket.on('error', (error) => errors.push(`${error.name}: ${error.message}`));
  for (const read of reads) if (read.length > 0) wire.push(read);

  const patience = performance.now() + 2000;
  const isBusy = () => socket.readyState === socket.OPEN && events.items.length < awaited.length;
  while (isBusy() && performance.now() < patience) await turns();
  wire.push(null);
  while (socket.readyState !== socket.CLOSED) await turns();
  const replies = wire.frames.map(({ opcode, payload }) => [opcode, payload.toString('hex')]);
  return { events: events.items.map(brief), errors, replies };
}

/** Requires one outcome from both engines, cut and uncut, and resolves with it. */
async function agreedOutcome(setup, limits, bytes, cuts) {
  // Each run gets its own copy, because an engine may unmask in place.
  const run = (library, chosen, awaited) =>
    outcomeOf(library, setup, limits, cutAtPlaces(Buffer.from(bytes), chosen), awaited);
  const rehearsal = await run(fallback, [], []);
  const awaited = rehearsal.events.filter(([name, code]) => name !== 'close' || code !== 1006);

  const reference = await run(fallback, [], awaited);
  expect(reference.events, 'fallback, ended at once').toEqual(rehearsal.events);
  expect(await run(native, [], awaited), 'native, uncut').toEqual(reference);
  expect(await run(fallback, cuts, awaited), 'fallback, cut').toEqual(reference);
  expect(await run(native, cuts, awaited), 'native, cut').toEqual(reference);
  return reference;
}

test('both engines are loaded', () => {
  expect([native.engine, fallback.engine]).toEqual(['native', 'fallback']);
});

test('valid streams give the events that they spell, however they are cut', async () => {
  const property = fc.asyncProperty(conversation, places(30), async (setup, cuts) => {
    const { frames, events } = script(setup);
    const outcome = await agreedOutcome(setup, {}, Buffer.concat(frames.map(encodeFrame)), cuts);
    expect(outcome.events).toEqual(events.map(brief));
  });
  await fc.assert(property, { seed: SEED, numRuns: 300 });
});

test('corrupted streams give the same events, errors and close codes, however they are cut', async () => {
  const limits = fc.record({
    maxPayload: fc.constantFrom(1_000_000, 1_000_000, 100_000, 200),
    maxFragments: fc.constantFrom(0, 0, 0, 3),
  });
  const harm = fc.array(damage, { minLength: 1, maxLength: 3 });
  const codes = new Set();
  const property = fc.asyncProperty(
    conversation,
    limits,
    harm,
    places(30),
    async (setup, options, damages, cuts) => {
      const bytes = Buffer.concat(
        damages.reduce(applyDamage, script(setup).frames.map(encodeFrame)),
      );
      const { events } = await agreedOutcome(setup, options, bytes, cuts);
      for (const [name, code] of events) if (name === 'error') codes.add(code);
    },
  );
  await fc.assert(property, { seed: SEED, numRuns: 1200 });

  // The damage must have reached every kind of check, or the agreement shows little.
  expect([...codes]).toEqual(
    expect.arrayContaining([
      'WS_ERR_EXPECTED_FIN',
      'WS_ERR_EXPECTED_MASK',
      'WS_ERR_INVALID_CLOSE_CODE',
      'WS_ERR_INVALID_CONTROL_PAYLOAD_LENGTH',
      'WS_ERR_INVALID_OPCODE',
      'WS_ERR_INVALID_UTF8',
      'WS_ERR_TOO_MANY_BUFFERED_PARTS',
      'WS_ERR_UNEXPECTED_MASK',
      'WS_ERR_UNEXPECTED_RSV_1',
      'WS_ERR_UNEXPECTED_RSV_2_3',
      'WS_ERR_UNSUPPORTED_MESSAGE_LENGTH',
      'Z_DATA_ERROR',
    ]),
  );
});
