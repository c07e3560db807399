// Outbound proxies from the environment, where Node's own requests use them.

import { once } from 'node:events';
import http, { type RequestOptions } from 'node:http';
import https from 'node:https';
import { BlockList, isIP, isIPv4, type Socket } from 'node:net';
import querystring from 'node:querystring';
import { proxyEnvOf } from '../../transport/node/internals.js';
import { withCode } from '../../util/errors.js';

/** Whether an entry of `NO_PROXY`, in one of the forms that Node documents, names the host. */
function matches(entry: string, host: string, port: string): boolean {
  if (['*', host, `${host}:${port}`].includes(entry)) return true;
  if (entry.startsWith('.')) return `.${host}`.endsWith(entry);
  if (entry.startsWith('*.')) return host.endsWith(entry.slice(1));
  const [first, last = ''] = entry.split(/ *- */);
  if (![first, last, host].every(isIPv4)) return false;
  try {
    const range = new BlockList();
    range.addRange(first, last);
    return range.check(host);
  } catch {
    return false;
  }
}

/** The proxy for a request, unless that has its own way to connect. */
export function proxyFor(options: RequestOptions, secure: boolean): URL | undefined {
  const env = proxyEnvOf((secure ? https : http).globalAgent);
  if (!env || options.socketPath || (options.agent ?? undefined) !== undefined) return undefined;
  const proxy = secure ? env.https_proxy || env.HTTPS_PROXY : env.http_proxy || env.HTTP_PROXY;
  if (!proxy || !/^https?:\/\//.test(proxy)) return undefined;
  const exempt = (env.no_proxy || env.NO_PROXY || '').toLowerCase().split(',');
  const [host, port] = [`${options.host}`, `${options.port}`];
  return exempt.some((entry) => matches(entry.trim(), host, port)) ? undefined : new URL(proxy);
}

/** Asks for a tunnel, as RFC 6455 has it for `ws://` too. */
export async function openTunnel(
  proxy: URL,
  { host, port, localAddress, family, lookup }: RequestOptions,
  signal: AbortSignal,
): Promise<Socket> {
  const authority = isIP(`${host}`) === 6 ? `[${host}]:${port}` : `${host}:${port}`;
  const headers: Record<string, string> = { Host: authority };
  if (proxy.username || proxy.password) {
    const auth = [proxy.username, proxy.password].map((part) => querystring.unescape(part));
    headers['Proxy-Authorization'] = `Basic ${Buffer.from(auth.join(':')).toString('base64')}`;
  }
  const proxyHost = proxy.hostname.replace(/^\[(.*)\]$/, '$1');
  const request = (proxy.protocol === 'https:' ? https : http).request({
    host: proxyHost,
    port: proxy.port,
    servername: isIP(proxyHost) ? '' : proxyHost,
    method: 'CONNECT',
    path: authority,
    headers,
    agent: false,
    localAddress,
    family,
    lookup,
  });
  try {
    const [{ statusCode }, socket] = await once(request.end(), 'connect', { signal });
    if (statusCode >= 200 && statusCode < 300) return socket;
    socket.destroy();
    const error = new Error(`The proxy at ${proxy.host} refused a tunnel with ${statusCode}`);
    throw withCode(error, 'FLEETWS_ERR_PROXY_TUNNEL');
  } catch (error) {
    // Giving up makes it emit an error of its own.
    request.on('error', () => {}).destroy();
    throw error;
  }
}
