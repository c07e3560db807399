import { once } from 'node:events';
import http, { type ClientRequest, type OutgoingHttpHeaders, type RequestOptions } from 'node:http';
import https from 'node:https';
import net from 'node:net';
import querystring from 'node:querystring';
import tls from 'node:tls';
import { createOffer, DEFLATE_EXTENSION } from '../../protocol/deflate-negotiation.js';
import { formatExtension, isToken } from '../../protocol/header-lists.js';
import { builtInDeflate } from '../compression/index.js';
import type { ClientSettings } from './options.js';
import { openTunnel, proxyFor } from './proxy.js';

/** Where an address leads. */
export interface Target {
  readonly url: URL;
  readonly secure: boolean;
  readonly socketPath: string | undefined;
  readonly path: string;
}

/** A URL with `ws:` or `wss:` in place of `http:` and `https:`. It may still not be a valid target. */
export function parseAddress(address: string | URL, base?: URL): URL {
  let url: URL;
  try {
    url = new URL(address, base);
  } catch {
    throw new SyntaxError(`Invalid URL: ${address}`);
  }
  if (/^https?:$/.test(url.protocol)) url.protocol = url.protocol.replace('http', 'ws');
  return url;
}

export function targetOf(url: URL): Target {
  const isUnix = url.protocol === 'ws+unix:';
  if (!isUnix && !/^wss?:$/.test(url.protocol)) {
    throw new SyntaxError(
      `The URL's protocol must be one of "ws:", "wss:", "http:", "https:", or "ws+unix:"`,
    );
  }
  if (isUnix && !url.pathname) throw new SyntaxError("The URL's pathname is empty");
  if (url.hash) throw new SyntaxError('The URL contains a fragment identifier');

  const path = url.pathname + url.search;
  if (!isUnix) return { url, secure: url.protocol === 'wss:', socketPath: undefined, path };
  const [socketPath, ...rest] = path.split(':');
  return { url, secure: false, socketPath, path: rest.join(':') };
}

/** `offers` are the plug-ins' entries for the extensions header. */
export function handshakeHeaders(
  settings: ClientSettings,
  key: string,
  offers: readonly string[],
): OutgoingHttpHeaders {
  const { protocols, protocolVersion, origin } = settings;
  const headers: OutgoingHttpHeaders = {
    'Sec-WebSocket-Version': protocolVersion,
    'Sec-WebSocket-Key': key,
    Connection: 'Upgrade',
    Upgrade: 'websocket',
  };
  const deflate = builtInDeflate(settings);
  const entries = deflate
    ? [...offers, formatExtension(DEFLATE_EXTENSION, createOffer(deflate))]
    : offers;
  if (entries.length > 0) headers['Sec-WebSocket-Extensions'] = entries.join(', ');
  if (protocols.length > 0) {
    const valid = protocols.every((name) => typeof name === 'string' && isToken(name));
    if (!valid || new Set(protocols).size < protocols.length) {
      throw new SyntaxError('An invalid or duplicated subprotocol was specified');
    }
    headers['Sec-WebSocket-Protocol'] = protocols.join(',');
  }
  if (origin) headers[protocolVersion === 8 ? 'Sec-WebSocket-Origin' : 'Origin'] = origin;
  return headers;
}

/** The user name and password for basic authentication, from the address or else the options. */
export function credentialsOf({ url }: Target, settings: ClientSettings): string | undefined {
  if (!url.username && !url.password) return settings.auth;
  return `${querystring.unescape(url.username)}:${querystring.unescape(url.password)}`;
}

function connectPlain(options: RequestOptions): net.Socket {
  return net.connect({ ...options, path: options.socketPath } as net.NetConnectOpts);
}

function connectSecure(options: RequestOptions & tls.ConnectionOptions): net.Socket {
  // RFC 6066 allows no IP address as the server name.
  const host = options.host ?? '';
  const servername = options.servername ?? (net.isIP(host) ? '' : host);
  return tls.connect({ ...options, path: undefined, servername } as tls.ConnectionOptions);
}

/** The options for `http.request` or `https.request`. */
export function requestOptions(
  target: Target,
  settings: ClientSettings,
  headers: OutgoingHttpHeaders,
  auth: string | undefined,
): RequestOptions {
  const { url, secure } = target;
  const defaultPort = secure ? 443 : 80;
  const given = settings as RequestOptions;
  return {
    ...given,
    defaultPort: given.defaultPort || defaultPort,
    method: 'GET',
    protocol: undefined,
    hostname: undefined,
    host: url.hostname.replace(/^\[(.*)\]$/, '$1'),
    port: url.port || defaultPort,
    socketPath: target.socketPath,
    path: target.path,
    timeout: settings.handshakeTimeout,
    auth,
    headers,
  };
}

/** Aborting `signal` gives up, and has no effect once this has resolved. */
async function connectThrough(
  proxy: URL,
  options: RequestOptions,
  secure: boolean,
  signal: AbortSignal,
): Promise<net.Socket> {
  let socket = await openTunnel(proxy, options, signal);
  if (!secure) return socket;
  try {
    socket = connectSecure({ ...options, signal: undefined, socket } as object);
    // Node 24 refuses a socket that has unread input, as one has in the middle of a handshake.
    await once(socket, 'secureConnect', { signal });
    return socket;
  } catch (error) {
    socket.destroy();
    throw error;
  }
}

/** Connects as the application has asked, or else through the environment's proxy, or directly. */
export function startRequest(options: RequestOptions, secure: boolean): ClientRequest {
  const client = secure ? https : http;
  const proxy = options.createConnection ? undefined : proxyFor(options, secure);
  if (!proxy) {
    const createConnection = options.createConnection ?? (secure ? connectSecure : connectPlain);
    return client.request({ ...options, createConnection } as RequestOptions);
  }
  const control = new AbortController();
  const { signal } = control;
  const createConnection = (
    _: unknown,
    done: (error: unknown, socket?: net.Socket) => void,
  ): void => {
    connectThrough(proxy, options, secure, signal).then(
      (socket) => done(null, socket),
      (error) => done(signal.aborted ? signal.reason : error),
    );
  };
  const request = client.request({ ...options, createConnection } as RequestOptions);
  if (request.destroyed) control.abort(options.signal?.reason);
  // Node emits nothing when a request that has no socket yet is destroyed.
  const { destroy } = request;
  request.destroy = (error) => {
    control.abort(error);
    return destroy.call(request, error);
  };
  return request;
}
