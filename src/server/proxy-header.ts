// The header of the PROXY protocol, with which a balancer says whose connection it passes on.
import { isIPv4, isIPv6, SocketAddress } from 'node:net';

/** A client, in the words of `net.Socket`. */
export interface ProxiedPeer {
  readonly remoteAddress: string;
  readonly remotePort: number;
  readonly remoteFamily: 'IPv4' | 'IPv6';
}

export interface ProxyHeader {
  /** In bytes. Version 2 may end with extensions, which need not have arrived and are not read. */
  readonly size: number;
  /** Absent if the balancer speaks for itself, as in a health check, or knows no TCP address. */
  readonly peer?: ProxiedPeer;
}

type Result = ProxyHeader | 'incomplete' | 'malformed';

const TEXT_SIGNATURE = Buffer.from('PROXY ');
const MAX_TEXT_SIZE = 107;
const TEXT_LINE = /^PROXY TCP([46]) ([\d.:a-fA-F]+) ([\d.:a-fA-F]+) (0|[1-9]\d*) (0|[1-9]\d*)$/;

const BINARY_SIGNATURE = Buffer.from('\r\n\r\n\0\r\nQUIT\n');
const FIXED_SIZE = 16;
/** The version and the command, which share a byte. */
const [LOCAL, PROXY] = [0x20, 0x21];
const [TCP_4, TCP_6] = [0x11, 0x21];
/** Unspecified, UDP over either IP, and the two kinds of Unix socket. */
const OTHER_PROTOCOLS = [0x00, 0x12, 0x22, 0x31, 0x32];

/** Whether the two agree as far as both go. */
function mayStartWith(bytes: Buffer, signature: Buffer): boolean {
  const size = Math.min(bytes.length, signature.length);
  return bytes.compare(signature, 0, size, 0, size) === 0;
}

/** An IPv6 address gets the one spelling that Node gives it. */
function peerAt(address: string, remotePort: number): ProxiedPeer {
  if (!address.includes(':')) return { remoteAddress: address, remotePort, remoteFamily: 'IPv4' };
  const remoteAddress = new SocketAddress({ address, family: 'ipv6' }).address;
  return { remoteAddress, remotePort, remoteFamily: 'IPv6' };
}

function parseText(bytes: Buffer): Result {
  const text = bytes.toString('latin1', 0, MAX_TEXT_SIZE);
  const end = text.indexOf('\r\n');
  if (end < 0) return text.length < MAX_TEXT_SIZE ? 'incomplete' : 'malformed';
  const [line, size] = [text.slice(0, end), end + 2];
  if (/^PROXY UNKNOWN( |$)/.test(line)) return { size };
  const [, version, source, destination, ...ports] = TEXT_LINE.exec(line) ?? [];
  const isAddress = version === '4' ? isIPv4 : isIPv6;
  if (!version || !isAddress(source) || !isAddress(destination)) return 'malformed';
  if (ports.some((port) => Number(port) > 0xffff)) return 'malformed';
  return { size, peer: peerAt(source, Number(ports[0])) };
}

function parseBinary(bytes: Buffer): Result {
  if (bytes.length < FIXED_SIZE) return 'incomplete';
  const [command, protocol] = bytes.subarray(BINARY_SIGNATURE.length);
  const size = FIXED_SIZE + bytes.readUInt16BE(FIXED_SIZE - 2);
  if (command === LOCAL) return { size };
  if (command !== PROXY) return 'malformed';
  if (OTHER_PROTOCOLS.includes(protocol)) return { size };
  if (protocol !== TCP_4 && protocol !== TCP_6) return 'malformed';

  // Two addresses and two ports follow, the source's first in each pair.
  const addressSize = protocol === TCP_4 ? 4 : 16;
  const portsAt = FIXED_SIZE + 2 * addressSize;
  if (size < portsAt + 4) return 'malformed';
  if (bytes.length < portsAt + 4) return 'incomplete';
  const source = bytes.subarray(FIXED_SIZE, FIXED_SIZE + addressSize);
  const address =
    protocol === TCP_4 ? source.join('.') : source.toString('hex').replace(/.{4}(?!$)/g, '$&:');
  return { size, peer: peerAt(address, bytes.readUInt16BE(portsAt)) };
}

/** Reads a header of version 1 or 2 from a connection's first bytes. It decides within 107. */
export function parseProxyHeader(bytes: Buffer): Result {
  if (mayStartWith(bytes, TEXT_SIGNATURE)) return parseText(bytes);
  return mayStartWith(bytes, BINARY_SIGNATURE) ? parseBinary(bytes) : 'malformed';
}
