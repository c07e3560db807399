import type { IncomingMessage } from 'node:http';
import { answerOffers, DEFLATE_EXTENSION, isUnderstood } from '../protocol/deflate-negotiation.js';
import { isValidKey } from '../protocol/handshake.js';
import { parseExtensions, parseSubprotocols } from '../protocol/header-lists.js';
import { Compression, deflateOptionsOf } from '../socket/compression/index.js';
import { handshakeHeadersOf } from '../transport/node/lazy-request.js';
import type { ServerOptions } from './options.js';
import { Refusal } from './refusal.js';

/** What a client asks for, as far as this server can give it. */
export interface Offer {
  readonly protocols: Set<string> | undefined;
  readonly compression: Compression | undefined;
}

/** What keeps `request` from being a WebSocket handshake, if anything. */
export function checkUpgradeRequest(request: IncomingMessage): Refusal | undefined {
  const headers = handshakeHeadersOf(request);
  const version = headers['sec-websocket-version'];
  const supported = version === '13' || version === '8';
  // Drafts 75 and 76 fail on their key, and are told the versions too.
  const advice = supported ? undefined : { 'Sec-WebSocket-Version': '13, 8' };

  if (request.method !== 'GET') return new Refusal(405, 'Invalid HTTP method', { Allow: 'GET' });
  if (headers.upgrade?.toLowerCase() !== 'websocket') {
    return new Refusal(400, 'Invalid Upgrade header');
  }
  if (!isValidKey(headers['sec-websocket-key'])) {
    return new Refusal(400, 'Missing or invalid Sec-WebSocket-Key header', advice);
  }
  if (supported) return undefined;
  return new Refusal(400, 'Missing or invalid Sec-WebSocket-Version header', advice);
}

export function readOffer(request: IncomingMessage, options: ServerOptions): Offer | Refusal {
  const headers = handshakeHeadersOf(request);
  let protocols: Set<string> | undefined;
  try {
    const header = headers['sec-websocket-protocol'];
    if (header !== undefined) protocols = parseSubprotocols(header);
  } catch {
    return new Refusal(400, 'Invalid Sec-WebSocket-Protocol header');
  }
  try {
    return { protocols, compression: negotiate(headers['sec-websocket-extensions'], options) };
  } catch {
    return new Refusal(400, 'Invalid or unacceptable Sec-WebSocket-Extensions header');
  }
}

function negotiate(header: string | undefined, options: ServerOptions): Compression | undefined {
  const deflate = deflateOptionsOf(options.perMessageDeflate);
  if (!deflate || header === undefined) return undefined;
  const offers = parseExtensions(header)[DEFLATE_EXTENSION]?.filter(isUnderstood);
  if (!offers?.length) return undefined;
  return new Compression(answerOffers(offers, deflate), deflate, true);
}
