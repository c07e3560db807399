// The recipes of docs/how-to/migration.md, each under its package manager, from a registry on
// loopback, and each manager's own way to install from a git URL.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { packCheckout } from '../frameworks/pack-checkout.mts';
import { startRegistry } from '../frameworks/registry.mts';
import { PROJECT_ROOT } from '../support/child.mts';
import { run, Workspace } from './workspace.mts';

const PAGE = readFileSync(join(PROJECT_ROOT, 'docs/how-to/migration.md'), 'utf8');
const recipeFor = (manager) =>
  JSON.parse(new RegExp(`^With ${manager},.*?\`\`\`json\n(.*?)\`\`\``, 'ms').exec(PAGE)[1]);

/** Packages that export the `ws` that they get. */
const DEPENDENTS = {
  'needs-ws': { dependencies: { ws: '^8' } },
  'needs-old-ws': { dependencies: { ws: '^7' } },
  'needs-peer-ws': { peerDependencies: { ws: '^8' } },
};

const APPLICATION = `
  import { engine, WebSocketServer } from 'ws';
  import WebSocket from 'needs-ws';
  import Old from 'needs-old-ws';
  import Peer from 'needs-peer-ws';
  const server = new WebSocketServer({ host: '127.0.0.1', port: 0 }, () => {
    const client = new WebSocket('ws://127.0.0.1:' + server.address().port);
    client.on('message', (data) => {
      console.log(String(data), engine, WebSocket.engine, Old.engine, Peer.engine);
      client.close();
      server.close();
    });
  });
  server.on('connection', (socket) => socket.send('hello'));
`;

const workspace = new Workspace();
const packages = [];

function folderWith(files) {
  const directory = workspace.folder('package');
  for (const [name, text] of Object.entries(files)) writeFileSync(join(directory, name), text);
  return directory;
}

beforeAll(async () => {
  packages.push(await packCheckout(workspace.folder('fleetws')));
  for (const name of ['ws', 'node-addon-api', 'node-gyp-build']) {
    packages.push({ directory: join(PROJECT_ROOT, 'node_modules', name) });
  }
  const publish = (manifest, source) => {
    const files = { 'package.json': JSON.stringify(manifest), 'index.js': source };
    packages.push({ directory: folderWith(files) });
  };
  publish({ name: 'ws', version: '7.0.0' }, '');
  // Yarn adds node-gyp to whatever uses node-addon-api. With a prebuild, it is never run.
  publish({ name: 'node-gyp', version: '1.0.0' }, '');
  for (const [name, needs] of Object.entries(DEPENDENTS)) {
    publish({ name, version: '1.0.0', ...needs }, "module.exports = require('ws');");
  }
});

const bin = (name) => join(import.meta.dirname, 'node_modules/.bin', name);

function yarn(linker) {
  return {
    install: [bin('yarn'), 'install'],
    node: [bin('yarn'), 'node'],
    settings: (registry) => ({
      YARN_NPM_REGISTRY_SERVER: registry,
      YARN_UNSAFE_HTTP_WHITELIST: '127.0.0.1',
      YARN_NODE_LINKER: linker,
      YARN_ENABLE_TELEMETRY: 'false',
      YARN_ENABLE_IMMUTABLE_INSTALLS: 'false',
      YARN_ENABLE_HARDENED_MODE: 'false',
    }),
  };
}

const pnpm = {
  install: [bin('pnpm'), 'install'],
  node: ['node'],
  settings: (registry) => ({ npm_config_registry: registry, npm_config_update_notifier: 'false' }),
};

describe.each([
  ['pnpm 10', 'its store', pnpm],
  ['Yarn 4', "Plug'n'Play", yarn('pnp')],
  ['Yarn 4', 'node_modules', yarn('node-modules')],
])('%s with %s', (manager, _, { install, node, settings }) => {
  async function runWith(recipe) {
    const dependencies = { ...recipe.dependencies };
    for (const name of Object.keys(DEPENDENTS)) dependencies[name] = '^1';
    const project = folderWith({
      'package.json': JSON.stringify({ ...recipe, type: 'module', dependencies }),
      'app.mjs': APPLICATION,
    });
    const env = {
      ...workspace.withoutCompiler(),
      ...settings(await startRegistry(packages)),
      HOME: workspace.folder('home'),
    };
    await run(project, install, env);
    return (await run(project, [...node, 'app.mjs'], env)).stdout;
  }

  test('its recipe gives every package the native engine', async () => {
    expect(await runWith(recipeFor(manager))).toBe('hello native native native native\n');
  });

  // Plug'n'Play then knows the package only as `ws`.
  test('so does the recipe with a tarball in place of the version', async () => {
    const [{ tarball }] = packages;
    const recipe = JSON.stringify(recipeFor(manager)).replaceAll(/npm:[^"]+/g, `file:${tarball}`);
    expect(await runWith(JSON.parse(recipe))).toBe('hello native native native native\n');
  });

  test("npm's recipe leaves dependencies with ws", async () => {
    expect(await runWith(recipeFor('npm'))).toBe('hello native undefined undefined native\n');
  });
});

describe('from a git URL', () => {
  test.each([
    ['pnpm 10', pnpm],
    ['Yarn 4', yarn('node-modules')],
  ])('%s installs without a compiler', async (manager, { install, node, settings }) => {
    const registry = await startRegistry(packages);
    // Yarn takes no file: URL for a repository, so git is told where this one really is.
    const url = `${registry}/fleetws.git`;
    const manifest = { dependencies: { fleetws: `git+${url}` } };
    const project = folderWith({ 'package.json': JSON.stringify(manifest) });
    const state = workspace.folder('state');
    const env = {
      ...workspace.withoutCompiler(),
      // Both have npm install the development packages, and pnpm shares its registry with npm.
      ...settings(manager === 'Yarn 4' ? registry : undefined),
      GIT_CONFIG_COUNT: '1',
      GIT_CONFIG_KEY_0: `url.${await workspace.repository()}.insteadOf`,
      GIT_CONFIG_VALUE_0: url,
      YARN_APPROVED_GIT_REPOSITORIES: url,
      YARN_GLOBAL_FOLDER: state,
      npm_config_store_dir: state,
      npm_config_dangerously_allow_all_builds: 'true',
    };
    await run(project, install, env);
    const { stdout } = await run(project, [...node, '-p', "require('fleetws').engine"], env);
    expect(stdout).toBe('fallback\n');
  });
});
