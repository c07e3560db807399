import { existsSync, readFileSync } from 'node:fs';
import os from 'node:os';
import { inBench } from './paths.mjs';

const MANIFESTS = {
  fleetws: '..',
  ws: 'node_modules/ws',
  bufferutil: 'node_modules/bufferutil',
  'rpc-websockets': 'node_modules/rpc-websockets',
  'socket.io': 'node_modules/socket.io',
  'uWebSockets.js': 'node_modules/@trufflesuite/uws-js-unofficial',
  Bun: 'node_modules/@oven/bun-linux-x64',
};

/** The versions and hardware that a run's figures belong to. */
export function describeEnvironment() {
  const versions = { 'Node.js': process.versions.node };
  for (const [name, directory] of Object.entries(MANIFESTS)) {
    const manifest = inBench(directory, 'package.json');
    if (existsSync(manifest)) versions[name] = JSON.parse(readFileSync(manifest, 'utf8')).version;
  }
  const isVirtual = /\bhypervisor\b/.test(readFileSync('/proc/cpuinfo', 'utf8'));
  const cores = `${os.cpus().length} ${isVirtual ? 'virtual ' : ''}cores`;
  const memory = `${Math.round(os.totalmem() / 2 ** 30)} GiB`;
  return {
    date: new Date().toISOString().slice(0, 10),
    hardware: `${os.cpus()[0].model} (${process.arch}), ${cores}, ${memory}`,
    system: `${os.type()} ${os.release().split('-')[0]}`,
    versions,
  };
}

export function environmentLine() {
  const { hardware, system, versions } = describeEnvironment();
  return `${hardware}, ${system}, Node.js ${versions['Node.js']}`;
}
