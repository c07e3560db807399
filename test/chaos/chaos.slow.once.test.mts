import { execFile } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { describe, test } from 'vitest';
import { requireRedis } from '../adapters/redis-server.mts';
import { HARMLESS, LAST_UNHEARD, LOSSY } from './faults.mjs';
import { OF_LOGINS } from './login-faults.mjs';
import { SABOTAGES } from './sabotage.mjs';

const RUN = fileURLToPath(new URL('run.mjs', import.meta.url));

/** For each sabotage: the fault that brings it out, and the checks of which one must fail. */
const EXPECTED = {
  'never-leave': ['cut-clients', ['presence']],
  'never-poll': [LAST_UNHEARD, ['missed']],
  'ignore-since': ['cut-clients', ['hole', 'missed']],
  'gap-at-every-resume': ['cut-clients', ['needless gap']],
  'swallow-gaps': ['lagging-failover', ['hole', 'missed']],
  'reuse-positions': ['flush', ['position']],
  'ignore-keys': ['silence-replies', ['doubled']],
  'retry-backwards': ['silence-clients', ['order']],
  'never-expire': ['refuse-logins', ['leak']],
  'never-ask-again': ['withdraw-rooms', ['leak']],
  'hold-nothing': ['withdraw-rooms', ['leak']],
  'wait-for-ever': ['expire-logins', ['missed']],
  'keep-erased-in-cache': ['cut-clients', ['erased']],
  'gap-at-erasure': ['cut-clients', ['needless gap']],
  'erase-too-much': ['cut-clients', ['hole', 'missed']],
  'no-grace': ['cut-clients', ['flicker']],
};

/** Resolves with the exit code, the output, and the names of the checks that failed. */
function chaos(flags) {
  const args = Object.entries({ servers: 2, clients: 12, seconds: 1, ...flags }).map(
    ([name, value]) => `--${name}=${value}`,
  );
  return new Promise((resolve) => {
    execFile(process.execPath, [RUN, ...args], { timeout: 170_000 }, (error, stdout, stderr) => {
      const failed = Array.from(stdout.matchAll(/^FAIL (.*?):/gm), ([, name]) => name);
      const count = (name) => Number(new RegExp(`${name} (\\d+)`).exec(stdout)?.[1]);
      resolve({ code: error ? error.code : 0, output: stdout + stderr, failed, count });
    });
  });
}

// The runs mostly wait, so they share the time.
const options = { timeout: 180_000, concurrent: true };

describe.skipIf(process.platform === 'win32')('the chaos run', options, () => {
  test('passes while Redis loses nothing', async (context) => {
    requireRedis(context);
    const { code, output, count } = await chaos({
      faults: [...Object.keys(HARMLESS), LAST_UNHEARD],
    });
    context.expect(code, output).toBe(0);
    context.expect(count('delivered'), output).toBeGreaterThan(100);
    context.expect(count('gapsAfterLoss'), output).toBe(0);
    for (const name of ['published', 'resolved', 'skippedOver', 'historiesRead', 'secondJoins']) {
      context.expect(count(name), output).toBeGreaterThan(0);
    }
  });

  test('passes while Redis is flushed, restarted and failed over', async (context) => {
    requireRedis(context);
    const { code, output, count } = await chaos({ faults: [...Object.keys(LOSSY), 'cut-clients'] });
    context.expect(code, output).toBe(0);
    context.expect(count('delivered'), output).toBeGreaterThan(100);
    context.expect(count('gapsAfterLoss'), output).toBeGreaterThan(0);
  });

  test('passes while logins expire, fail and are refused', async (context) => {
    requireRedis(context);
    const { code, output, count } = await chaos({
      faults: [...Object.keys(OF_LOGINS), 'cut-clients', 'kill-server', 'freeze-server'],
    });
    context.expect(code, output).toBe(0);
    for (const name of ['delivered', 'logouts', 'closedByLogin']) {
      context.expect(count(name), output).toBeGreaterThan(0);
    }
  });

  test.for(Object.keys(SABOTAGES))('fails with the sabotage %s', async (sabotage, context) => {
    requireRedis(context);
    const [faults, checks] = EXPECTED[sabotage];
    // A run stops at its first failure. That of presence comes only after the last round.
    const seconds = checks.includes('presence') ? 1 : 60;
    const { code, output, failed } = await chaos({ sabotage, faults, seconds });
    context
      .expect(
        failed.filter((name) => checks.includes(name)),
        output,
      )
      .not.toEqual([]);
    context.expect(code).toBe(1);
  });

  test('explains itself when a flag is wrong', async ({ expect }) => {
    const { code, output } = await chaos({ faults: 'earthquake' });
    expect([code, output]).toEqual([2, expect.stringContaining('Usage: npm run chaos')]);
  });
});
