// The code in README.md and docs/ is real. Each block stands alone, as an ES module.
//
// - A `js` block is run, and must end by itself with exit code 0.
// - After the comment `<!-- serves -->`, it must instead answer a message on port 8080.
// - If it mentions `process.env.REDIS_URL`, it gets a Redis of its own.
// - A `ts` block is type-checked, and not run.
//
// The blocks of one page are instead the files of an application, which test/app runs.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { text } from 'node:stream/consumers';
import { afterAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { freePort, requireRedis, startRedis } from '../adapters/redis-server.mts';
import { PROJECT_ROOT } from '../support/child.mts';
import { connect, HOST } from '../support/servers.mts';
import { APP_PAGE, anchorsOf, blocksOf, relativeLinksOf } from './markdown.mts';

const DEADLINE = 20_000;
/** Inside the package, so that the blocks find `fleetws` and its development dependencies. */
const SCRATCH = join(PROJECT_ROOT, 'test/docs/build', `${process.pid}`);

const read = (path) => readFileSync(join(PROJECT_ROOT, path), 'utf8');
const pagesIn = (directory) =>
  readdirSync(join(PROJECT_ROOT, directory), { recursive: true })
    .filter((name) => name.endsWith('.md'))
    .map((name) => join(directory, name));
const pages = ['README.md', ...pagesIn('docs')];
const OTHER_PAGES = [
  'CONTRIBUTING.md',
  'bench/README.md',
  'bench/figures.md',
  ...pagesIn('examples'),
];
const blocks = pages
  .filter((page) => page !== APP_PAGE)
  .flatMap((page) =>
    blocksOf(read(page)).map((block) => ({ ...block, name: `${page}:${block.line}` })),
  );

afterAll(() => rmSync(SCRATCH, { recursive: true, force: true }));

/** Writes a file in a directory of its own, which is named after the block. */
function writeScratch(name, file, content) {
  const path = join(SCRATCH, name.replace(/\W/g, '-'), file);
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, content);
  return path;
}

/** `ended` resolves with how the process ended and all that it printed. */
function startNode(args, options) {
  const child = spawn(process.execPath, args, {
    timeout: DEADLINE,
    killSignal: 'SIGKILL',
    ...options,
  });
  const ended = Promise.all([once(child, 'exit'), text(child.stdout), text(child.stderr)]).then(
    ([[code, signal], ...output]) => ({ ending: signal ?? code, output: output.join('') }),
  );
  return { child, ended };
}

function startBlock({ name, code }, env = {}) {
  const path = writeScratch(name, 'example.mjs', code);
  return startNode([path], { cwd: dirname(path), env: { ...process.env, ...env } });
}

async function expectSuccess({ ended }) {
  const { ending, output } = await ended;
  expect(ending, output).toBe(0);
}

async function expectAnswer(block, env) {
  expect(block.code).toContain('8080');
  const port = await freePort();
  const { child, ended } = startBlock({ ...block, code: block.code.replaceAll('8080', port) }, env);
  onTestFinished(() => void child.kill('SIGKILL'));
  const died = ended.then(({ ending, output }) => `Ended with ${ending}: ${output}`);

  async function converse() {
    const client = await vi.waitFor(() => connect(`ws://${HOST}:${port}`), DEADLINE);
    client.send('hello');
    await once(client, 'message');
    return 'answered';
  }
  expect(await Promise.race([converse(), died])).toBe('answered');
}

describe('a js block', () => {
  const scripts = blocks.filter(({ language }) => ['js', 'javascript'].includes(language));
  for (const block of scripts) {
    const needsRedis = block.code.includes('process.env.REDIS_URL');
    // The helpers that start servers know only one running test at a time.
    const concurrent = !needsRedis && !block.serves;
    test(`at ${block.name} ${block.serves ? 'serves' : 'runs'}`, {
      concurrent,
    }, async (context) => {
      if (needsRedis) requireRedis(context);
      const env = needsRedis ? { REDIS_URL: (await startRedis()).url } : {};
      await (block.serves ? expectAnswer(block, env) : expectSuccess(startBlock(block, env)));
    });
  }
});

test('every ts block type-checks', async () => {
  const files = blocks
    .filter(({ language }) => ['ts', 'typescript'].includes(language))
    .map(({ name, code }) => writeScratch(name, 'example.mts', code));
  const compilerOptions = {
    module: 'nodenext',
    target: 'es2023',
    types: ['node'],
    strict: true,
    noEmit: true,
    skipLibCheck: true,
  };
  const project = writeScratch(
    'types',
    'tsconfig.json',
    JSON.stringify({ compilerOptions, files }),
  );
  const tsc = join(PROJECT_ROOT, 'node_modules/typescript/bin/tsc');
  await expectSuccess(startNode([tsc, '--project', project]));
});

test('the README lists every page of the manual', () => {
  expect(relativeLinksOf(read('README.md'))).toEqual(expect.arrayContaining(pagesIn('docs')));
});

test.each([...pages, ...OTHER_PAGES])('the relative links of %s resolve', (page) => {
  const broken = relativeLinksOf(read(page)).filter((link) => {
    const [file, anchor] = decodeURI(link).split('#');
    const target = file ? join(dirname(page), file) : page;
    if (!existsSync(join(PROJECT_ROOT, target))) return true;
    return anchor && target.endsWith('.md') && !anchorsOf(read(target)).includes(anchor);
  });
  expect(broken).toEqual([]);
});
