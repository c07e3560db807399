import { isIP } from 'node:net';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { parseProxyHeader } from '../../dist/server/proxy-header.js';
import { range } from '../support/data.mts';
import { binaryHeader, SIGNATURE, uint16, version1, version2 } from './proxy-headers.mts';

const SEEDED = { seed: 1700, numRuns: 1000 };
const LONGEST = 107;

const bytes = (maxLength) => fc.uint8Array({ maxLength }).map((array) => Buffer.from(array));
const port = fc.nat(0xffff);
const four = fc.array(fc.nat(255), { minLength: 4, maxLength: 4 });
const eight = fc.array(fc.oneof(fc.constant(0), port), { minLength: 8, maxLength: 8 });

/** By the URL standard's parser, which shares no code with the one under test. */
const spelled = (address) => new URL(`ws://${isIP(address) === 6 ? `[${address}]` : address}`).host;
const colons = (groups) => groups.map((group) => group.toString(16)).join(':');

/** A header, with the address and port that it names. */
const valid = fc.oneof(
  fc.tuple(four, port).map(([ip, at]) => [version1(ip.join('.'), at), ip.join('.'), at]),
  fc.tuple(fc.ipV6(), port).map(([ip, at]) => [version1(ip, at), ip, at]),
  fc
    .tuple(four, port, bytes(200))
    .map(([ip, at, more]) => [version2(ip, at, more), ip.join('.'), at]),
  fc
    .tuple(eight, port, bytes(200))
    .map(([ip, at, more]) => [version2(Buffer.concat(ip.map(uint16)), at, more), colons(ip), at]),
  fc.stringMatching(/^( [ -~]{0,91})?$/).map((rest) => [Buffer.from(`PROXY UNKNOWN${rest}\r\n`)]),
  fc.tuple(fc.nat(255), bytes(200)).map(([protocol, body]) => [binaryHeader(0x20, protocol, body)]),
  fc
    .tuple(fc.constantFrom(0x00, 0x12, 0x22, 0x31, 0x32), bytes(216))
    .map(([protocol, body]) => [binaryHeader(0x21, protocol, body)]),
);

/** Cuts the input at every byte. Gives the one verdict that all cuts from some point on agree on. */
function verdictAtEveryCut(input) {
  const verdicts = range(input.length + 1).map((size) => parseProxyHeader(input.subarray(0, size)));
  const decidedAt = verdicts.findIndex((verdict) => verdict !== 'incomplete');
  if (decidedAt < 0) expect(input.length).toBeLessThan(LONGEST);
  else expect(new Set(verdicts.slice(decidedAt).map((it) => JSON.stringify(it))).size).toBe(1);
  expect(decidedAt).toBeLessThanOrEqual(LONGEST);
  return { verdict: verdicts.at(-1), decidedAt };
}

test('a valid header gives its client and its size, wherever it is cut and whatever follows', () => {
  const property = fc.property(valid, bytes(20), ([header, address, remotePort], rest) => {
    const { verdict, decidedAt } = verdictAtEveryCut(Buffer.concat([header, rest]));
    expect(verdict.size).toBe(header.length);
    expect(decidedAt).toBeLessThanOrEqual(header.length);
    if (!address) return void expect(verdict.peer).toBeUndefined();
    expect(verdict.peer).toMatchObject({ remotePort, remoteFamily: `IPv${isIP(address)}` });
    expect(spelled(verdict.peer.remoteAddress)).toBe(spelled(address));
  });
  fc.assert(property, SEEDED);
});

test('a damaged header never throws, depends on a cut, or names what is not an address', () => {
  const insertion = fc.oneof(bytes(3), fc.constantFrom(...' 0.:%\r\n').map(Buffer.from));
  const edits = fc.array(fc.tuple(fc.nat(60), fc.nat(2), insertion), {
    minLength: 1,
    maxLength: 3,
  });
  const kinds = new Set();
  const property = fc.property(valid, edits, bytes(120), ([header], list, rest) => {
    const input = list.reduce(
      (all, [at, cut, added]) =>
        Buffer.concat([all.subarray(0, at), added, all.subarray(at + cut)]),
      Buffer.concat([header, rest]),
    );
    const { verdict, decidedAt } = verdictAtEveryCut(input);
    kinds.add(typeof verdict === 'string' ? verdict : Object.keys(verdict).join());
    if (typeof verdict === 'string') return;
    expect(verdict.size).toBeGreaterThanOrEqual(decidedAt);
    if (!verdict.peer) return;
    expect(`IPv${isIP(verdict.peer.remoteAddress)}`).toBe(verdict.peer.remoteFamily);
    expect(verdict.peer.remotePort).toBe(verdict.peer.remotePort & 0xffff);
  });
  fc.assert(property, { ...SEEDED, numRuns: 3000 });
  expect([...kinds].sort()).toEqual(['incomplete', 'malformed', 'size', 'size,peer']);
});

test('an IPv6 address is spelled as Node spells it', () => {
  const addressIn = (header) => parseProxyHeader(header).peer.remoteAddress;
  expect(addressIn(version1('2001:0DB8:0:0:0:0:0:1'))).toBe('2001:db8::1');
  const mapped = Buffer.from('00000000000000000000ffffcb007107', 'hex');
  expect(addressIn(version2(mapped))).toBe('::ffff:203.0.113.7');
});

test.for([
  'GET / HTTP/1.1\r\n',
  'proxy TCP4 192.0.2.1 192.0.2.2 1 2\r\n',
  'PROXY TCP4  192.0.2.1 192.0.2.2 1 2\r\n',
  'PROXY TCP4 192.0.2.1 192.0.2.2 1 2 \r\n',
  'PROXY TCP4 192.0.2.1 192.0.2.2 1\r\n',
  'PROXY TCP4 192.0.2.1 192.0.2.2 1 2\nGET\r\n',
  'PROXY TCP4 192.0.2.01 192.0.2.2 1 2\r\n',
  'PROXY TCP4 192.0.2.1 192.0.2.256 1 2\r\n',
  'PROXY TCP4 192.0.2.1 192.0.2.2 01 2\r\n',
  'PROXY TCP4 192.0.2.1 192.0.2.2 1 65536\r\n',
  'PROXY TCP4 ::1 ::1 1 2\r\n',
  'PROXY TCP6 192.0.2.1 192.0.2.2 1 2\r\n',
  'PROXY TCP6 fe80::1%eth0 ::1 1 2\r\n',
  'PROXY UDP4 192.0.2.1 192.0.2.2 1 2\r\n',
  'PROXY UNKNOWNS\r\n',
  `${'PROXY UNKNOWN'.padEnd(LONGEST - 1)}\r\n`,
  binaryHeader(0x11, 0x11, Buffer.alloc(12)),
  binaryHeader(0x22, 0x11, Buffer.alloc(12)),
  binaryHeader(0x21, 0x41, Buffer.alloc(12)),
  binaryHeader(0x21, 0x13, Buffer.alloc(12)),
  binaryHeader(0x21, 0x11, Buffer.alloc(11)),
  binaryHeader(0x21, 0x21, Buffer.alloc(35)),
  SIGNATURE.subarray(1),
])('%j is malformed', (input) => {
  expect(verdictAtEveryCut(Buffer.from(input)).verdict).toBe('malformed');
});
