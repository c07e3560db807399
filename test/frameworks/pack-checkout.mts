import { execFile } from 'node:child_process';
import { cpSync, existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { OWN_PREBUILD } from '../../scripts/prebuild-names.js';
import { PROJECT_ROOT } from '../support/child.mts';

/** Packs a copy in `directory`, so no script touches the checkout. The built addon is its prebuild. */
export async function packCheckout(directory) {
  const manifest = JSON.parse(readFileSync(join(PROJECT_ROOT, 'package.json'), 'utf8'));
  for (const path of manifest.files.filter((file) => existsSync(join(PROJECT_ROOT, file)))) {
    cpSync(join(PROJECT_ROOT, path), join(directory, path), { recursive: true });
  }
  const addon = join(PROJECT_ROOT, 'build/Release/fleetws.node');
  cpSync(addon, join(directory, 'prebuilds', OWN_PREBUILD));
  // Before version 11, npm runs `prepare` in spite of --ignore-scripts.
  delete manifest.scripts.prepare;
  writeFileSync(join(directory, 'package.json'), JSON.stringify(manifest));
  const own = ['--cache', join(directory, '.cache'), '--no-update-notifier'];
  const pack = ['pack', '--ignore-scripts', ...own];
  const { stdout } = await promisify(execFile)('npm', pack, { cwd: directory });
  return { directory, tarball: join(directory, stdout.trim()) };
}
