import { execFile } from 'node:child_process';
import {
  cpSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { delimiter, join } from 'node:path';
import { promisify } from 'node:util';
import { afterAll } from 'vitest';
import { PROJECT_ROOT } from '../support/child.mts';

const searchPath = process.env.PATH.split(delimiter).filter((at) => !at.includes('node_modules'));

/** A user's environment: without what npm, CI and the test runner have added to ours. */
export const USER_ENV = {
  ...Object.fromEntries(
    Object.entries(process.env).filter(
      ([name]) => !/^(npm_|FLEETWS_|VITEST|(CI|NODE_ENV|NODE_PATH|INIT_CWD)$)/.test(name),
    ),
  ),
  PATH: searchPath.join(delimiter),
  npm_config_prefer_offline: 'true',
  npm_config_audit: 'false',
};

/** Resolves with `{ stdout, stderr }`, or rejects with both if the command fails. */
export async function run(cwd, [command, ...args], env = {}) {
  try {
    return await promisify(execFile)(command, args, { cwd, env: { ...USER_ENV, ...env } });
  } catch (error) {
    error.message += error.stdout;
    throw error;
  }
}

/** Folders outside the checkout, which last until the end of the test file. */
export class Workspace {
  #root = mkdtempSync(join(tmpdir(), 'fleetws-install-'));

  constructor() {
    afterAll(() => rmSync(this.#root, { recursive: true }));
  }

  folder(name) {
    return mkdtempSync(join(this.#root, `${name}-`));
  }

  /** An empty npm project. */
  project() {
    const project = this.folder('project');
    writeFileSync(join(project, 'package.json'), '{}');
    return project;
  }

  /** A git repository of the checkout's files as they are now, committed or not. */
  async repository() {
    const repository = this.folder('repository');
    const list = ['git', 'ls-files', '-z', '--cached', '--others', '--exclude-standard'];
    for (const file of (await run(PROJECT_ROOT, list)).stdout.split('\0')) {
      const source = join(PROJECT_ROOT, file);
      if (file && existsSync(source)) cpSync(source, join(repository, file));
    }
    const git = ['git', '-c', 'user.name=test', '-c', 'user.email=test@example.com'];
    for (const args of [['init'], ['add', '.'], ['commit', '--no-gpg-sign', '-m', 'Snapshot']]) {
      await run(repository, [...git, ...args]);
    }
    return repository;
  }

  /** A repository with the packages that `npm ci` would give it, and nothing compiled. */
  async checkout() {
    const checkout = await this.repository();
    symlinkSync(join(PROJECT_ROOT, 'node_modules'), join(checkout, 'node_modules'));
    return checkout;
  }

  /** The environment of a machine that has no compiler, make or Python. */
  withoutCompiler() {
    const bin = join(this.folder('machine'), 'bin');
    mkdirSync(bin);
    for (const tool of ['node', 'npm', 'git', 'sh', 'basename', 'sed', 'uname']) {
      symlinkSync(searchPath.map((at) => join(at, tool)).find(existsSync), join(bin, tool));
    }
    return { PATH: bin, CC: undefined, CXX: undefined };
  }
}
