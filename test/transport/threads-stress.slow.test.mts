// TEST_STRESS_SEED picks other traffic and disturbances, and TEST_STRESS_SECONDS is the length of
// each case. The seed does not fix how threads interleave, so a failure may take a few runs to repeat.
import { describe, expect, test } from 'vitest';
import { certificate } from '../support/certificate.mts';
import { runScript } from '../support/child.mts';
import { OVER_TLS } from '../support/tls.mts';
import { PLACES } from './setups.mts';

const FORCED = Number(process.env.FLEETWS_FORCE_THREADS ?? 0);
const seed = process.env.TEST_STRESS_SEED ?? '1';
const seconds = Number(process.env.TEST_STRESS_SECONDS ?? 0.5);
const timeout = 90_000 + 1000 * seconds;

/** In a process of its own, which counts only its own threads, and must end by itself. */
async function stress(script, given, env = {}) {
  const settings = { seed, seconds, certificate: OVER_TLS ? certificate() : undefined, ...given };
  const source = `
    import { run } from './test/transport/stress/${script}.mjs';
    console.log(JSON.stringify(await run(${JSON.stringify(settings)})));
  `;
  const { code, signal, stdout, stderr } = await runScript(source, { env });
  expect(signal ?? code, stderr).toBe(0);
  return JSON.parse(stdout);
}

function expectStorm({ connections, nativeConnections, handovers, ioThreads }, atOnce, threads) {
  expect(ioThreads).toBe(threads);
  expect(connections).toBeGreaterThan(atOnce);
  expect(nativeConnections).toBeGreaterThan(atOnce / 4);
  expect(handovers).toBeGreaterThan(0);
}

describe.runIf(FORCED)(`with TEST_STRESS_SEED=${seed}`, { timeout }, () => {
  test.each(PLACES)('on %s, every byte arrives in a storm', async (place) => {
    expectStorm(await stress('storm', { place, connections: 32 }), 32, FORCED);
  });

  test('every byte arrives in a storm of which only large batches go to threads', async () => {
    const settings = { place: PLACES[0], connections: 96, ioThreads: 2 };
    expectStorm(await stress('storm', settings, { FLEETWS_FORCE_THREADS: undefined }), 96, 2);
  });

  test.each(PLACES)("on %s, a terminated worker touches no other's socket", async (place) => {
    const workers = await stress('doomed-workers', { place, connections: 24, ioThreads: 2 });
    for (const { ioThreads, reused } of workers) {
      expect(ioThreads).toBe(FORCED);
      expect(reused).toBeGreaterThan(0);
    }
  });
});
