import { isIP } from 'node:net';
import type { ConnectionOptions } from 'node:tls';
import type { Redis } from 'ioredis';
import type { Adapter } from '../../server/adapter.js';
import { withCode } from '../../util/errors.js';
import { checkDelay, checkInteger, checkType } from '../../util/validate.js';
import { createAdapter } from '../broker-client.js';
import { AdapterFault, adapterError } from '../faults.js';
import { type AdapterOptions, channelPrefix, resolveAdapterOptions } from '../options.js';
import { RedisLink } from './link.js';

export interface RedisAdapterOptions extends AdapterOptions {
  /** `redis://[[user]:password@]host[:port]`, or `rediss://` for TLS. A database is ignored. */
  url: string | URL;
  /** Node's TLS options, such as `ca`. */
  tls?: ConnectionOptions | undefined;
  /** Milliseconds that Redis may stay silent before it is dialled anew. Default 10,000. */
  timeout?: number | undefined;
  /** The largest message for other servers, with the names of its rooms. Default 27 MiB. */
  maxMessageBytes?: number | undefined;
}

const DEFAULT_TIMEOUT = 10_000;

/**
 * By default, Redis drops a subscriber for which it holds 32 MiB. It counts what it has allocated,
 * and its allocator rounds anything above 28 MiB up to that.
 */
const DEFAULT_MAX_MESSAGE_BYTES = 27 * 1024 * 1024;

/**
 * The client would select the database in the path, which pub/sub ignores and an ACL may forbid,
 * and would prefer options in the query to ours. A query is refused, since it may ask for TLS.
 * Unlike other errors about options, this one does not show the value: it may hold a password.
 */
function parseUrl(given: unknown): URL {
  try {
    const url = new URL(given as string);
    decodeURIComponent(`${url.username}:${url.password}`);
    url.pathname = url.hash = '';
    if (/^rediss?:$/.test(url.protocol) && url.hostname && !url.search) return url;
  } catch {}
  const message =
    '"url" must be a redis:// or rediss:// URL without a query, with credentials percent-encoded';
  throw withCode(new TypeError(message), 'FLEETWS_ERR_INVALID_OPTION');
}

/** Node names the host to a TLS server only if asked, and proxies before Redis route by that name. */
function tlsFor(url: URL, given: ConnectionOptions | undefined): ConnectionOptions | undefined {
  if (!given && url.protocol !== 'rediss:') return undefined;
  const isAddress = url.hostname.startsWith('[') || isIP(url.hostname) !== 0;
  return isAddress ? { ...given } : { servername: url.hostname, ...given };
}

function loadClient(): typeof Redis {
  try {
    return require('ioredis');
  } catch (cause) {
    const message = 'fleetws/redis could not load ioredis. Install it with: npm install ioredis';
    throw Object.assign(adapterError(AdapterFault.Setup, message), { cause });
  }
}

/** Carries `publish` and `broadcast` between all servers that use the same Redis and `name`. */
export function redisAdapter(options: RedisAdapterOptions): Adapter {
  const url = parseUrl(options?.url);
  const { tls, timeout = DEFAULT_TIMEOUT, maxMessageBytes = DEFAULT_MAX_MESSAGE_BYTES } = options;
  checkType('tls', tls, 'object');
  checkDelay('timeout', timeout, 1);
  checkInteger('maxMessageBytes', maxMessageBytes, 1);
  const settings = resolveAdapterOptions(options);
  const target = { Client: loadClient(), url, tls: tlsFor(url, tls), timeout };
  return createAdapter(
    settings,
    (listener) => new RedisLink(target, channelPrefix(settings), maxMessageBytes, listener),
  );
}
