import type { IncomingMessage } from 'node:http';
import { BlockList, isIP, isIPv6, type Socket } from 'node:net';
import { isUnixSocket, underlyingSocketOf } from '../transport/node/internals.js';
import { peerOf } from '../transport/node/lazy-request.js';
import { invalidOption } from '../util/errors.js';

/** In `trustedProxies`, any peer on a Unix socket. */
const UNIX = 'unix';

// The first 96 bits of IPv6 addresses that stand for the IPv4 address in their last 32.
const MAPPED = [[0, 0, 0, 0, 0, 0xffff]];
/** A translator is in between: NAT64 (RFC 6052) or SIIT (RFC 2765). */
const TRANSLATED = [
  [0x64, 0xff9b, 0, 0, 0, 0],
  [0, 0, 0, 0, 0xffff, 0],
];

/** The eight numbers of a valid IPv6 address. */
function groupsOf(address: string): number[] {
  const [head, tail = []] = address
    .split('%')[0]
    .split('::')
    .map((half) => (half ? half.split(':').flatMap(parseGroup) : []));
  return [...head, ...Array(8 - head.length - tail.length).fill(0), ...tail];
}

function parseGroup(group: string): number[] {
  if (!group.includes('.')) return [Number.parseInt(group, 16)];
  const [a, b, c, d] = group.split('.').map(Number);
  return [(a << 8) | b, (c << 8) | d];
}

function dotted(high: number, low: number): string {
  return `${high >> 8}.${high & 0xff}.${low >> 8}.${low & 0xff}`;
}

function startsWith(groups: number[], prefix: number[]): boolean {
  return prefix.every((group, at) => groups[at] === group);
}

function embeddedIPv4(address: string, prefixes: number[][]): string | undefined {
  if (!address.includes(':') || !isIPv6(address)) return undefined;
  const groups = groupsOf(address);
  const embeds = prefixes.some((prefix) => startsWith(groups, prefix));
  return embeds ? dotted(groups[6], groups[7]) : undefined;
}

/** Strips a port, brackets, and the IPv6 form of an IPv4 address. */
function normalize(address: string): string {
  const parts = /^\[(.+)\](?::\d+)?$|^([\d.]+):\d+$|^::ffff:([\d.]+)$/.exec(address);
  const bare = parts?.[1] ?? parts?.[2] ?? parts?.[3] ?? address;
  return embeddedIPv4(bare, MAPPED) ?? bare;
}

function familyOf(address: string): 'ipv4' | 'ipv6' {
  return isIPv6(address) ? 'ipv6' : 'ipv4';
}

/** Finds the client behind a request, believing a header only from named proxies. */
export class ClientAddresses {
  private readonly proxies: BlockList | undefined;
  private readonly header: string;
  private readonly trustsUnix: boolean = false;
  /** A socket that has closed no longer shows that it was a Unix socket. */
  private readonly unixProxies = new WeakSet<object>();
  private distrusted: WeakSet<object> | undefined;

  /** Each of `trusted` is an address, a CIDR range or `'unix'`. */
  constructor(trusted: readonly string[] | undefined, header = 'x-forwarded-for') {
    this.header = header.toLowerCase();
    if (trusted === undefined) return;
    this.proxies = new BlockList();
    try {
      for (const entry of trusted.values()) {
        if (entry === UNIX) {
          this.trustsUnix = true;
          continue;
        }
        const [, address, bits] = /^([^/]+)(?:\/(\d+))?$/.exec(entry) as string[];
        if (bits === undefined) this.proxies.addAddress(address, familyOf(address));
        else this.proxies.addSubnet(address, Number(bits), familyOf(address));
      }
    } catch {
      throw invalidOption(
        'trustedProxies',
        `a list of IP addresses, CIDR ranges and '${UNIX}'`,
        trusted,
      );
    }
  }

  of(request: IncomingMessage): string | undefined {
    const peer = peerOf(request);
    if (!peer) return undefined;
    const direct = peer.remoteAddress && normalize(peer.remoteAddress);
    const address = (this.isProxy(peer) && this.forwardedFor(request)) || direct;
    // Only now, so that nobody can pass for a trusted proxy by way of a translator.
    return address && (embeddedIPv4(address, TRANSLATED) ?? address);
  }

  isProxy(peer: { remoteAddress?: string | undefined }): boolean {
    if (!this.proxies || this.distrusted?.has(underlyingSocketOf(peer))) return false;
    const address = peer.remoteAddress;
    if (address !== undefined) return this.isTrusted(normalize(address));
    // A TCP socket that has been reset has no address either.
    if (this.trustsUnix && isUnixSocket(peer)) this.unixProxies.add(peer);
    return this.unixProxies.has(peer);
  }

  /** For a connection that a proxy passes on as it is, from a client that it has not named. */
  distrust(socket: Socket): void {
    this.distrusted ??= new WeakSet();
    this.distrusted.add(socket);
  }

  private isTrusted(address: string): boolean {
    return this.proxies?.check(address, familyOf(address)) === true;
  }

  /** Each proxy appends whom it heard from, so the list is true only as far back as we trust. */
  private forwardedFor(request: IncomingMessage): string | undefined {
    let address: string | undefined;
    for (const hop of `${request.headers[this.header] ?? ''}`.split(',').reverse()) {
      const previous = normalize(hop.trim());
      if (!isIP(previous)) break;
      address = previous;
      if (!this.isTrusted(address)) break;
    }
    return address;
  }
}

/** What counts as one client. A single IPv6 subscriber has a whole /64 to choose from. */
export function subscriberOf(address: string): string {
  if (!isIPv6(address)) return address;
  const groups = groupsOf(address);
  // 6to4 gives each IPv4 address a /48, and Teredo puts all clients of a relay into one /64.
  if (groups[0] === 0x2002) return dotted(groups[1], groups[2]);
  if (startsWith(groups, [0x2001, 0])) return dotted(groups[6] ^ 0xffff, groups[7] ^ 0xffff);
  // A network's own NAT64 prefix (RFC 8215) may put the IPv4 address anywhere.
  return (startsWith(groups, [0x64, 0xff9b, 1]) ? groups : groups.slice(0, 4)).join(':');
}
