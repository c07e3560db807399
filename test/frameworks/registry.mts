// An npm registry on loopback that serves folders on this disk, so that installs need no network.
import { spawn } from 'node:child_process';
import { createReadStream, readFileSync } from 'node:fs';
import http from 'node:http';
import { basename, dirname, join } from 'node:path';
import { HOST, listen } from '../support/servers.mts';

function pack(directory) {
  const args = ['-czf', '-', '--exclude=node_modules', basename(directory)];
  return spawn('tar', args, { cwd: dirname(directory) }).stdout;
}

/**
 * Serves `packages`, each a `{ directory, tarball }`, and resolves with the registry's address.
 * Where `tarball` is left out, the directory is packed as it is.
 */
export async function startRegistry(packages) {
  const documents = new Map();
  const server = http.createServer((request, response) => {
    const path = decodeURIComponent(request.url.slice(1));
    const wanted = packages[/^-\/(\d+)\.tgz$/.exec(path)?.[1]];
    if (wanted?.tarball) createReadStream(wanted.tarball).pipe(response);
    else if (wanted) pack(wanted.directory).pipe(response);
    else if (documents.has(path)) response.end(JSON.stringify(documents.get(path)));
    else response.writeHead(404).end();
  });
  const address = `http://${HOST}:${await listen(server)}`;

  for (const [index, { directory }] of packages.entries()) {
    const manifest = JSON.parse(readFileSync(join(directory, 'package.json'), 'utf8'));
    const { name, version } = manifest;
    const dist = { tarball: `${address}/-/${index}.tgz` };
    const versions = { ...documents.get(name)?.versions, [version]: { ...manifest, dist } };
    // Yarn refuses a version that is not known to be some days old.
    const time = Object.fromEntries(Object.keys(versions).map((at) => [at, new Date(0)]));
    documents.set(name, { name, versions, time, 'dist-tags': { latest: version } });
  }
  return address;
}
