import type { ConnectionOptions } from 'node:tls';
import type { Cluster, Redis } from 'ioredis';
import type { Adapter } from '../../server/adapter.js';
import { withCode } from '../../util/errors.js';
import { checkDelay, checkInteger, checkType } from '../../util/validate.js';
import { createAdapter } from '../broker-client.js';
import { AdapterFault, adapterError } from '../faults.js';
import { type AdapterOptions, channelPrefix, resolveAdapterOptions } from '../options.js';
import { RedisLink } from './link.js';
import { ShardedLink } from './sharded/link.js';
import { NodeDialer } from './sharded/nodes.js';
import { clientTarget, type RedisTarget, urlTarget } from './target.js';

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

interface ClientOptions extends Omit<RedisAdapterOptions, 'url' | 'tls'> {
  /** An ioredis `Redis` or `Cluster`. The adapter connects as it would, and never uses or closes it. */
  client: { readonly isCluster: boolean; readonly options: object; duplicate(): unknown };
  url?: undefined;
  tls?: undefined;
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

/** As for the URL, the error does not show the value. */
function checkClient({ client, url, tls }: ClientOptions): Redis | Cluster {
  const isClient = typeof client?.duplicate === 'function' && typeof client.isCluster === 'boolean';
  if (isClient && url === undefined && tls === undefined) return client as Redis | Cluster;
  const message = isClient
    ? '"client" brings its own address and TLS options, so "url" and "tls" must be left out'
    : '"client" must be a Redis or a Cluster of ioredis';
  throw withCode(new TypeError(message), 'FLEETWS_ERR_INVALID_OPTION');
}

function loadClient(): typeof Redis {
  try {
    return require('ioredis');
  } catch (cause) {
    const message = 'fleetws/redis could not load ioredis. Install it with: npm install ioredis';
    throw Object.assign(adapterError(AdapterFault.Setup, message), { cause });
  }
}

function resolveTarget(
  options: RedisAdapterOptions | ClientOptions,
  timeout: number,
): RedisTarget | NodeDialer {
  if ((options as ClientOptions | undefined)?.client === undefined) {
    const url = parseUrl(options?.url);
    checkType('tls', options.tls, 'object');
    return urlTarget(loadClient(), url, options.tls, timeout);
  }
  const client = checkClient(options as ClientOptions);
  if (client.isCluster) return new NodeDialer(loadClient(), client as Cluster, timeout);
  return clientTarget(client as Redis, timeout);
}

/** Carries `publish` and `broadcast` between all servers that use the same Redis and `name`. */
export function redisAdapter(options: RedisAdapterOptions | ClientOptions): Adapter {
  const { timeout = DEFAULT_TIMEOUT, maxMessageBytes = DEFAULT_MAX_MESSAGE_BYTES } = options ?? {};
  checkDelay('timeout', timeout, 1);
  checkInteger('maxMessageBytes', maxMessageBytes, 1);
  const target = resolveTarget(options, timeout);
  const settings = resolveAdapterOptions(options);
  const prefix = channelPrefix(settings);
  return createAdapter(settings, (listener) =>
    target instanceof NodeDialer
      ? new ShardedLink(target, prefix, maxMessageBytes, listener)
      : new RedisLink(target, prefix, maxMessageBytes, listener),
  );
}
