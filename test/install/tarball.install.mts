// What a plain `npm pack` makes of a fresh checkout, installed where nothing can be compiled.
import { cpSync, existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { build } from 'esbuild';
import { inject } from 'postject';
import { publint } from 'publint';
import { formatMessage } from 'publint/utils';
import { beforeAll, describe, expect, test } from 'vitest';
import webpack from 'webpack';
import { PROJECT_ROOT } from '../support/child.mts';
import { probe, working } from '../transport/probe.mts';
import { run, Workspace } from './workspace.mts';

const manifest = JSON.parse(readFileSync(join(PROJECT_ROOT, 'package.json'), 'utf8'));
const entryPoints = Object.entries(manifest.exports)
  .filter(([path]) => path !== './package.json')
  .map(([path, conditions]) => ({ name: `fleetws${path.slice(1)}`, conditions }));
const NAMES = entryPoints.map(({ name }) => name);
const PREBUILD = `prebuilds/linux-${process.arch}/fleetws.glibc.node`;
const NATIVE = { engine: 'native', nativeConnections: 6, intact: 12 };

const workspace = new Workspace();
let tarball = '';
let project = '';

async function install(flags) {
  const directory = workspace.project();
  await run(directory, ['npm', 'install', ...flags, tarball], workspace.withoutCompiler());
  return directory;
}

beforeAll(async () => {
  const source = await workspace.checkout();
  const { stdout } = await run(source, ['npm', 'pack', '--silent']);
  tarball = join(source, stdout.trim());
  project = await install(['--ignore-scripts']);
});

describe('without a compiler', () => {
  test('it runs the native engine after --ignore-scripts', () => {
    expect(probe({ cwd: project })).toMatchObject(NATIVE);
  });

  test('the install script finds the prebuild, and builds nothing', async () => {
    const cwd = await install([]);
    expect(existsSync(join(cwd, 'node_modules/fleetws/build'))).toBe(false);
    expect(probe({ cwd })).toMatchObject(NATIVE);
  });

  test('a prebuild that will not load fails no install, and leaves the fallback', async () => {
    const cwd = await install(['--ignore-scripts']);
    writeFileSync(join(cwd, 'node_modules/fleetws', PREBUILD), 'for another system');
    const rebuild = ['npm', 'rebuild', '--foreground-scripts'];
    const { stderr } = await run(cwd, rebuild, workspace.withoutCompiler());
    expect(stderr).toContain('fallback engine will run');
    expect(probe({ cwd })).toEqual(working('fallback', 'stream'));
  });
});

describe('the check of what prebuilds need', () => {
  const check = (folder) => run(PROJECT_ROOT, ['node', 'scripts/check-prebuilds.js', folder]);

  test('passes ours', async () => {
    const { stdout } = await check(join(project, 'node_modules/fleetws'));
    expect(stdout).toMatch(/fleetws\.glibc\.node .*GLIBC_2/);
  });

  test('refuses a recent glibc, and a library that Node does not have', async () => {
    const folder = workspace.folder('recent');
    mkdirSync(join(folder, PREBUILD, '..'), { recursive: true });
    writeFileSync(join(folder, 'a.c'), 'int gettid(void); int f(void) { return gettid(); }');
    const libraries = ['-Wl,--no-as-needed', '-lresolv'];
    await run(folder, ['cc', '-shared', '-fPIC', 'a.c', '-o', PREBUILD, ...libraries]);
    await expect(check(folder)).rejects.toThrow(/needs libresolv.*needs GLIBC_2\.30/s);
  });
});

test('publint finds nothing to warn of', async () => {
  const pack = { tarball: new Uint8Array(readFileSync(tarball)).buffer };
  const { messages, pkg } = await publint({ pack, level: 'warning' });
  expect(messages.map((message) => formatMessage(message, pkg, { color: false }))).toEqual([]);
});

describe('every entry point', () => {
  /** The names that each entry point exports to `import`, with those that `require` lacks. */
  let exported = [];

  beforeAll(async () => {
    const script = `
      import { createRequire } from 'node:module';
      const require = createRequire(process.cwd() + '/');
      const found = [];
      for (const name of ${JSON.stringify(NAMES)}) {
        const imported = await import(name);
        const keys = Object.keys(imported).filter((key) => key !== 'default');
        found.push({ name, keys, unlike: keys.filter((key) => imported[key] !== require(name)[key]) });
      }
      console.log(JSON.stringify(found));
    `;
    const { stdout } = await run(project, ['node', '--input-type=module', '-e', script]);
    exported = JSON.parse(stdout);
  });

  test('gives import and require the same things', () => {
    expect(exported).toEqual(
      NAMES.map((name) => ({
        name,
        keys: expect.arrayContaining([expect.any(String)]),
        unlike: [],
      })),
    );
  });

  test.each([
    ['ES modules', 'mts', 'node16'],
    ['CommonJS', 'cts', 'node16'],
    ['a bundler', 'ts', 'preserve'],
  ])('has types for all that it exports, with %s', async (_, extension, module) => {
    const lines = exported.flatMap(({ name, keys }, at) => [
      `import { ${keys.map((key) => `${key} as ${key}${at}`)} } from '${name}';`,
      ...keys.map((key) => `export const typed${key}${at}: Typed<typeof ${key}${at}> = true;`),
    ]);
    const file = `types.${extension}`;
    const typed = 'type Typed<T> = 0 extends 1 & T ? false : true;';
    writeFileSync(join(project, file), [typed, ...lines].join('\n'));
    const { stdout } = await run(project, [
      join(PROJECT_ROOT, 'node_modules/.bin/tsc'),
      ...['--noEmit', '--strict', '--module', module, '--target', 'es2022', '--lib', 'es2022'],
      ...['--typeRoots', join(PROJECT_ROOT, 'node_modules/@types'), '--types', 'node', file],
    ]);
    expect(stdout).toBe('');
  });
});

describe('bundled by esbuild', () => {
  const page = readFileSync(join(PROJECT_ROOT, 'docs/how-to/install.md'), 'utf8');
  const FORMATS = [
    ['cjs', 'app.cjs', {}],
    ['esm', 'app.mjs', { banner: { js: /--banner:js="(.+)"/.exec(page)[1] } }],
  ];

  /** Bundles `contents` as if it were a file of the project. */
  async function bundle(contents, options) {
    const stdin = { contents, resolveDir: project };
    const result = await build({ stdin, bundle: true, logLevel: 'silent', ...options });
    expect(result.warnings).toEqual([]);
    return result;
  }

  const program = `
    import { engine, Server, WebSocket } from 'fleetws';
    ${NAMES.map((name) => `import '${name}';`).join('\n')}
    const server = new Server(0, { host: '127.0.0.1', perMessageDeflate: true }, () => {
      const client = new WebSocket('ws://127.0.0.1:' + server.address().port);
      client.on('open', () => client.send('hello '.repeat(1000)));
      client.on('message', (data) => {
        console.log(engine, data.length);
        client.close();
        server.close();
      });
    });
    server.on('connection', (socket) => socket.on('message', (data) => socket.send(data)));
  `;

  describe.each(FORMATS)('as %s', (format, file, options) => {
    async function runBundle(directory, env = {}) {
      const outfile = join(directory, file);
      await bundle(program, { platform: 'node', format, outfile, minify: true, ...options });
      return (await run(directory, ['node', outfile], env)).stdout;
    }

    test('a program runs alone, on the fallback', async () => {
      expect(await runBundle(workspace.folder('alone'))).toBe('fallback 6000\n');
    });

    test('a program finds the addon where the package is installed', async () => {
      expect(await runBundle(join(project, 'out'))).toBe('native 6000\n');
    });

    test('a program finds the addon among the files that docs/how-to/install.md lists', async () => {
      const directory = workspace.folder('deployed');
      for (const path of ['package.json', 'prebuilds']) {
        const file = join('node_modules/fleetws', path);
        cpSync(join(project, file), join(directory, file), { recursive: true });
      }
      expect(await runBundle(directory)).toBe('native 6000\n');
    });

    test('a program finds the addon under the alias ws, but not in the real ws', async () => {
      const directory = workspace.folder('aliased');
      const alias = join(directory, 'node_modules/ws');
      cpSync(join(PROJECT_ROOT, 'node_modules/ws'), alias, { recursive: true });
      cpSync(join(project, 'node_modules/fleetws/prebuilds'), join(alias, 'prebuilds'), {
        recursive: true,
      });
      expect(await runBundle(directory)).toBe('fallback 6000\n');
      cpSync(join(project, 'node_modules/fleetws/package.json'), join(alias, 'package.json'));
      expect(await runBundle(directory)).toBe('native 6000\n');
    });

    test('a program takes the addon from FLEETWS_ADDON', async () => {
      const FLEETWS_ADDON = join(project, 'node_modules/fleetws', PREBUILD);
      expect(await runBundle(workspace.folder('named'), { FLEETWS_ADDON })).toBe('native 6000\n');
    });
  });

  test('a single executable takes the addon from FLEETWS_ADDON', async () => {
    const directory = workspace.folder('executable');
    await bundle(program, { platform: 'node', outfile: join(directory, 'app.cjs') });
    const config = { main: 'app.cjs', output: 'app.blob', disableExperimentalSEAWarning: true };
    writeFileSync(join(directory, 'sea.json'), JSON.stringify(config));
    await run(directory, ['node', '--experimental-sea-config', 'sea.json']);
    const app = join(directory, 'app');
    cpSync(process.execPath, app);
    await inject(app, 'NODE_SEA_BLOB', readFileSync(join(directory, 'app.blob')), {
      sentinelFuse: 'NODE_SEA_FUSE_fce680ab2cc467b6e072b8b5df1996b2',
    });
    cpSync(join(project, 'node_modules/fleetws', PREBUILD), join(directory, 'fleetws.node'));

    expect((await run(directory, [app])).stdout).toBe('fallback 6000\n');
    const found = await run(directory, [app], { FLEETWS_ADDON: 'fleetws.node' });
    expect(found).toEqual({ stdout: 'native 6000\n', stderr: '' });
    const wrong = await run(directory, [app], { FLEETWS_ADDON: 'app.blob' });
    expect(wrong.stdout).toBe('fallback 6000\n');
    expect(wrong.stderr).toContain('FLEETWS_ADDON cannot be used');
  });

  test('a bundle carries the Lua scripts', async () => {
    const options = { platform: 'node', write: false };
    const { outputFiles } = await bundle("import 'fleetws/redis';", options);
    expect(outputFiles[0].text).toContain("redis.call('XADD'");
  });

  const forBrowsers = entryPoints.filter(({ conditions }) => conditions.browser);

  // esbuild fails on an import of one of Node's modules.
  test.each(forBrowsers)('$name needs nothing of Node in a browser', async ({ name }) => {
    const options = { platform: 'browser', format: 'esm', minify: true, write: false };
    const { outputFiles } = await bundle(`export * as all from '${name}';`, options);
    expect(outputFiles[0].text).not.toMatch(/\b(Buffer|process)\.\w|Dynamic require/);
  });
});

test('bundled by webpack without ws installed, a program finds the addon', async () => {
  writeFileSync(join(project, 'entry.js'), "console.log(require('fleetws').engine);");
  const stats = await promisify(webpack)({
    mode: 'none',
    target: 'node',
    context: project,
    entry: './entry.js',
    output: { path: join(project, 'dist') },
  });
  expect(stats.toJson()).toMatchObject({ errors: [], warnings: [] });
  expect((await run(project, ['node', 'dist/main.js'])).stdout).toBe('native\n');
});
