// The declarations under TypeScript 6 and @types/node 24, with nothing skipped.
import { cpSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { packCheckout } from '../frameworks/pack-checkout.mts';
import { PROJECT_ROOT } from '../support/child.mts';
import { run, Workspace } from './workspace.mts';

const { exports } = JSON.parse(readFileSync(join(PROJECT_ROOT, 'package.json'), 'utf8'));
const SUBPATHS = Object.keys(exports).filter((path) => !['.', './package.json'].includes(path));
const TOOLS = join(import.meta.dirname, 'node_modules');

const project = new Workspace().project();
const importAll = (paths) =>
  paths.map((path, at) => `export * as entry${at} from 'fleetws${path.slice(1)}';\n`).join('');

beforeAll(async () => {
  await packCheckout(join(project, 'node_modules/fleetws'));
  symlinkSync(join(TOOLS, '@types'), join(project, 'node_modules/@types'));
  for (const extension of ['cts', 'mts', 'ts']) {
    const all = `export { WebSocket } from 'fleetws';\n${importAll(SUBPATHS)}`;
    writeFileSync(join(project, `all.${extension}`), all);
    cpSync(join(PROJECT_ROOT, 'test/compat/typed/blobs.ts'), join(project, `blobs.${extension}`));
  }
  const page = `
    ${importAll(SUBPATHS.filter((path) => exports[path].browser))}
    import { ReconnectingWebSocket } from 'fleetws/client';
    const client = new ReconnectingWebSocket('ws://localhost');
    client.binaryType = 'blob';
    client.send(new Blob([]));
    client.addEventListener('message', ({ data }) => data, { signal: AbortSignal.abort() });
  `;
  writeFileSync(join(project, 'page.ts'), page);
});

const NODE = '--types node --module node16 all.cts all.mts blobs.cts blobs.mts';
const OLD = '--module commonjs --moduleResolution node10 --ignoreDeprecations 6.0';

test.each([
  ['Node with the DOM library', `--lib es2022,dom ${NODE}`],
  ['Node without it', `--lib es2022 ${NODE}`],
  ['node10 resolution', `--lib es2022,dom --types node ${OLD} all.ts blobs.ts`],
  ['a browser', '--lib es2022,dom --module preserve --customConditions browser page.ts'],
])('every entry point compiles for %s', async (_, flags) => {
  const tsc = [join(TOOLS, '.bin/tsc'), '--noEmit', '--strict', '--skipDefaultLibCheck'];
  expect((await run(project, [...tsc, ...flags.split(' ')])).stdout).toBe('');
});
