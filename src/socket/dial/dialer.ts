import type { ClientRequest, IncomingMessage, OutgoingHttpHeaders } from 'node:http';
import type { Duplex } from 'node:stream';
import { createKey } from '../../protocol/handshake.js';
import { MAX_DELAY } from '../../util/max-delay.js';
import { clearTimeout, nextTick, setTimeout } from '../../util/real-timers.js';
import { emitClose, emitError } from '../close.js';
import type { Connection } from '../connection.js';
import { PluginOffer } from '../extensions/negotiation.js';
import { hostWith } from '../host.js';
import { kConnection } from '../keys.js';
import { ReadyState } from '../ready-state.js';
import type { ClientSettings, FinishRequestCallback } from './options.js';
import {
  credentialsOf,
  handshakeHeaders,
  parseAddress,
  requestOptions,
  startRequest,
  type Target,
  targetOf,
} from './request.js';
import { agreedExtensions, agreedProtocol, checkAcceptance } from './response.js';

/** The socket that is being opened. */
type WebSocket = Parameters<FinishRequestCallback>[1];

/** Takes a client from its address to an open connection, through any redirects. */
export class Dialer {
  url = '';
  /** The request that is under way. Events from any other are stale. */
  private request: ClientRequest | undefined;
  /** When `handshakeTimeout` ends that request. As in `ws`, a redirect starts the time anew. */
  private deadline: NodeJS.Timeout | undefined;
  private readonly connection: Connection;
  private redirects = 0;
  private offer: PluginOffer | undefined;
  private origin: Target | undefined;
  /** The application's headers, and after a redirect, the first credentials that were sent. */
  private headers: OutgoingHttpHeaders | undefined;

  constructor(
    private readonly socket: WebSocket,
    private readonly settings: ClientSettings,
  ) {
    this.connection = socket[kConnection];
    this.headers = settings.headers;
  }

  /** Throws if the address or an option is unusable. */
  dial(address: string | URL): void {
    const url = parseAddress(address);
    this.offer = this.settings.extensions && new PluginOffer(this.settings);
    try {
      this.finish(this.createRequest(url));
    } catch (error) {
      this.dropRequest();
      this.offer?.close();
      throw error;
    }
  }

  cancel(): void {
    if (this.connection.readyState !== ReadyState.Connecting) return;
    this.abort('WebSocket was closed before the connection was established');
  }

  private createRequest(url: URL): ClientRequest {
    this.url = url.href;
    const target = targetOf(url);
    this.origin ??= target;
    const key = createKey();
    const [headers, auth] = this.identityFor(target);
    const handshake = handshakeHeaders(this.settings, key, this.offer?.entries ?? []);
    const options = requestOptions(target, this.settings, { ...headers, ...handshake }, auth);
    const request = startRequest(options, target.secure);
    this.request = request;

    const on = <Args extends unknown[]>(event: string, handle: (...args: Args) => void): void => {
      request.on(event, (...args) => this.request === request && handle(...(args as Args)));
    };
    if (options.timeout) {
      on('timeout', () => this.abort('Opening handshake has timed out'));
      // Node's own timer starts only once an agent has given it a socket, and again with each byte.
      const delay = Math.min(options.timeout, MAX_DELAY);
      this.deadline = setTimeout(() => request.emit('timeout'), delay);
    }
    on('error', (error: Error) => this.fail(error));
    on('information', (info: IncomingMessage) => this.abortOnStatus(info));
    on('response', (response: IncomingMessage) => this.onResponse(request, response, url));
    on('upgrade', (response: IncomingMessage, stream: Duplex, head: Buffer) =>
      this.onUpgrade(response, stream, head, key),
    );
    return request;
  }

  private finish(request: ClientRequest): void {
    if (this.settings.finishRequest) this.settings.finishRequest(request, this.socket);
    else request.end();
  }

  /** The headers and credentials that `target` may see. */
  private identityFor(target: Target): [OutgoingHttpHeaders | undefined, string | undefined] {
    const { headers, origin = target } = this;
    const auth = credentialsOf(target, this.settings);
    if (!this.settings.followRedirects) return [headers, auth];

    const kept = Object.fromEntries(
      Object.entries(headers ?? {}).map(([name, value]) => [name.toLowerCase(), value]),
    );
    const sameHost = target.socketPath === origin.socketPath && target.url.host === origin.url.host;
    const trusted = sameHost && (target.secure || !origin.secure);
    // A `redirect` listener takes on the job of removing what must not be passed on.
    if (!trusted && this.socket.listenerCount('redirect') === 0) {
      const { authorization: _authorization, cookie: _cookie, ...harmless } = kept;
      if (!sameHost) delete harmless.host;
      return [harmless, undefined];
    }
    this.headers = kept;
    if (auth) kept.authorization ||= `Basic ${Buffer.from(auth).toString('base64')}`;
    return [this.redirects === 0 ? headers : kept, auth];
  }

  private onResponse(request: ClientRequest, response: IncomingMessage, url: URL): void {
    // A listener may take over the response, and then expects no error unless its body stalls.
    clearTimeout(this.deadline);
    const { location } = response.headers;
    const isRedirect = location && Math.floor((response.statusCode ?? 0) / 100) === 3;
    if (isRedirect && this.settings.followRedirects) this.redirect(location, url);
    else if (!this.socket.emit('unexpected-response', request, response))
      this.abortOnStatus(response);
  }

  private redirect(location: string, base: URL): void {
    if (++this.redirects > (this.settings.maxRedirects as number)) {
      this.abort('Maximum redirects exceeded');
      return;
    }
    this.dropRequest();
    let request: ClientRequest;
    try {
      request = this.createRequest(parseAddress(location, base));
    } catch (error) {
      this.fail(error as Error);
      return;
    }
    this.socket.emit('redirect', this.url, request);
    this.finish(request);
  }

  private onUpgrade(response: IncomingMessage, stream: Duplex, head: Buffer, key: string): void {
    const { connection, settings } = this;
    this.socket.emit('upgrade', response);
    if (connection.readyState !== ReadyState.Connecting) return;
    this.releaseRequest();
    try {
      checkAcceptance(response.headers, key);
      connection.protocol = agreedProtocol(response.headers, settings.protocols);
      const header = response.headers['sec-websocket-extensions'];
      const { compression, plugins } = agreedExtensions(header, settings, false, this.offer);
      connection.compression = compression;
      connection.plugins = plugins;
    } catch (error) {
      stream.destroy();
      this.failSoon(error as Error);
      return;
    }
    this.offer?.close();
    connection.host = hostWith(settings.heartbeat);
    this.socket.setSocket(stream, head, settings);
  }

  private abortOnStatus(response: IncomingMessage): void {
    this.abort(`Unexpected server response: ${response.statusCode}`);
  }

  private abort(message: string): void {
    this.dropRequest();
    this.failSoon(new Error(message));
  }

  private releaseRequest(): void {
    clearTimeout(this.deadline);
    this.deadline = undefined;
    this.request = undefined;
  }

  private dropRequest(): void {
    const { request } = this;
    this.releaseRequest();
    // Unlike `destroy`, this sets `aborted`, which listeners written for `ws` look at.
    request?.abort();
    // A request that has completed no longer takes its socket down with it.
    request?.socket?.destroy();
  }

  private failSoon(error: Error): void {
    this.connection.readyState = ReadyState.Closing;
    nextTick(() => this.fail(error));
  }

  private fail(error: Error): void {
    this.releaseRequest();
    this.offer?.close();
    this.connection.readyState = ReadyState.Closing;
    emitError(this.connection, error);
    emitClose(this.connection);
  }
}
