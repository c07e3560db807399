// Writes PROXY headers, as a balancer would.
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';

export const SIGNATURE = Buffer.from('0d0a0d0a000d0a515549540a', 'hex');

export const uint16 = (value) => Buffer.from([value >> 8, value & 0xff]);

export function version1(address, port = 4321) {
  const [protocol, destination] = address.includes(':') ? ['TCP6', '::1'] : ['TCP4', '192.0.2.1'];
  return Buffer.from(`PROXY ${protocol} ${address} ${destination} ${port} 443\r\n`);
}

export function binaryHeader(command, protocol, body = Buffer.alloc(0)) {
  return Buffer.concat([SIGNATURE, Buffer.from([command, protocol]), uint16(body.length), body]);
}

/** `address` is its 4 or 16 bytes. */
export function version2(address, port = 4321, extensions = Buffer.alloc(0)) {
  const destination = Buffer.alloc(address.length, 1);
  const body = [Buffer.from(address), destination, uint16(port), uint16(443), extensions];
  return binaryHeader(0x21, address.length === 4 ? 0x11 : 0x21, Buffer.concat(body));
}

/** A path in a directory of its own, which is removed when the test finishes. */
export function temporaryPath(name) {
  const directory = mkdtempSync(join(tmpdir(), 'fleetws-deploy-'));
  onTestFinished(() => rmSync(directory, { recursive: true, force: true }));
  return join(directory, name);
}
