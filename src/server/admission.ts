import type { EventEmitter } from 'node:events';
import type { IncomingMessage, OutgoingHttpHeaders } from 'node:http';
import type { TLSSocket } from 'node:tls';
import { handshakeHeadersOf, peerOf } from '../transport/node/lazy-request.js';
import { nextTick } from '../util/real-timers.js';
import { ClientAddresses } from './client-address.js';
import { ConnectionCounter } from './connection-limits.js';
import { publishRefusal, type RefusalReason } from './diagnostics.js';
import type { ServerOptions, VerifyClientCallbackSync } from './options.js';
import { createOriginCheck, type OriginCheck } from './origins.js';
import { headersOf, Refusal, type Responder, refuse } from './refusal.js';

/** Gets the result of `authenticate`, if there is one. */
export type OnAdmitted = (...identity: [unknown?]) => void;

const SCREENING_REASONS: Record<number, RefusalReason> = {
  403: 'origin',
  429: 'max_connections_per_address',
  500: 'error',
  503: 'max_connections',
};

function originOf(request: IncomingMessage): string | undefined {
  const headers = handshakeHeadersOf(request);
  const isDraft = headers['sec-websocket-version'] === '8';
  return headers[isDraft ? 'sec-websocket-origin' : 'origin'] as string | undefined;
}

/** Decides who may connect: by origin, by count, by `verifyClient` and by `authenticate`. */
export class Admission {
  readonly addresses: ClientAddresses;
  readonly counter: ConnectionCounter | undefined;
  private readonly checkOrigin: OriginCheck | undefined;

  constructor(
    private readonly server: EventEmitter & { options: ServerOptions },
    { origins, maxConnections: limits, trustedProxies, addressHeader }: ServerOptions,
  ) {
    this.addresses = new ClientAddresses(trustedProxies, addressHeader);
    if (origins !== undefined) this.checkOrigin = createOriginCheck(origins);
    if (limits === undefined) return;
    this.counter = new ConnectionCounter(typeof limits === 'number' ? { total: limits } : limits);
  }

  /** The first check. If it fails, the request has been answered. */
  passesOrigin(request: IncomingMessage, stream: Responder): boolean {
    const status = this.screenOrigin(request);
    if (status) this.refuse(request, stream, SCREENING_REASONS[status], status);
    return !status;
  }

  /** The other checks. Calls `onAdmitted` at most once, now or later, or else answers the request. */
  admit(request: IncomingMessage, stream: Responder, onAdmitted: OnAdmitted): void {
    const status = this.counter?.enter(stream, this.addresses.of(request));
    if (status) this.refuse(request, stream, SCREENING_REASONS[status], status);
    else this.verify(request, stream, () => this.authenticate(request, stream, onAdmitted));
  }

  private refuse(
    request: IncomingMessage,
    stream: Responder,
    reason: RefusalReason,
    ...answer: [
      status: number,
      text?: string | undefined,
      headers?: OutgoingHttpHeaders | undefined,
    ]
  ): void {
    publishRefusal(this.server, request, reason, answer[0]);
    refuse(stream, ...answer);
  }

  private screenOrigin(request: IncomingMessage): number | undefined {
    if (!this.checkOrigin) return undefined;
    try {
      // A browser that sets `Origin` is judged by it, whatever version it claims.
      const origin = handshakeHeadersOf(request).origin ?? originOf(request);
      return this.checkOrigin(origin, request) === false ? 403 : undefined;
    } catch (error) {
      nextTick(() => this.server.emit('admissionError', error, request));
      return 500;
    }
  }

  private verify(request: IncomingMessage, stream: Responder, next: () => void): void {
    const { options } = this.server;
    if (!options.verifyClient) {
      next();
      return;
    }
    const socket = peerOf(request) as TLSSocket | undefined;
    const secure = Boolean(socket?.authorized || socket?.encrypted);
    const info = { origin: originOf(request) as string, secure, req: request };
    if (options.verifyClient.length !== 2) {
      if ((options.verifyClient as VerifyClientCallbackSync)(info)) next();
      else this.refuse(request, stream, 'verify_client', 401);
      return;
    }
    let decided = false;
    options.verifyClient(info, (accept, status, text, headers) => {
      if (decided) return;
      decided = true;
      if (accept) next();
      else this.refuse(request, stream, 'verify_client', status || 401, text, headers);
    });
  }

  private authenticate(request: IncomingMessage, stream: Responder, onAdmitted: OnAdmitted): void {
    const { authenticate } = this.server.options;
    if (!authenticate) {
      onAdmitted();
      return;
    }
    const reject = (reason: unknown): void => {
      if (reason instanceof Refusal) {
        this.refuse(
          request,
          stream,
          'authenticate',
          reason.status,
          reason.message,
          headersOf(reason),
        );
      } else {
        this.refuse(request, stream, 'error', 500);
        this.server.emit('admissionError', reason, request);
      }
    };
    const decide = (verdict: unknown): void => {
      if (!verdict) this.refuse(request, stream, 'authenticate', 401);
      else if (verdict instanceof Error) reject(verdict);
      else onAdmitted(verdict);
    };
    // Listeners run outside the promise, so that their exceptions are not taken for refusals.
    new Promise((resolve) => resolve(authenticate(request))).then(
      (verdict) => nextTick(decide, verdict),
      (error) => nextTick(reject, error),
    );
  }
}
