import type { IncomingMessage } from 'node:http';
import {
  answerOffers,
  DEFLATE_EXTENSION,
  isUnderstood,
  type PerMessageDeflateOptions,
} from '../protocol/deflate-negotiation.js';
import { Head } from '../protocol/frame.js';
import { isValidKey } from '../protocol/handshake.js';
import {
  type ExtensionOffers,
  formatExtension,
  parseExtensions,
  parseSubprotocols,
} from '../protocol/header-lists.js';
import { builtInDeflate, Compression } from '../socket/compression/index.js';
import type { Connection } from '../socket/connection.js';
import { answerPlugins } from '../socket/extensions/negotiation.js';
import { handshakeHeadersOf } from '../transport/node/lazy-request.js';
import { asksForWebSocket } from './http2-handshake.js';
import type { ServerOptions } from './options.js';
import { Refusal } from './refusal.js';

/** What a client asks for, as far as this server can give it. */
export interface Offer {
  readonly protocols: Set<string> | undefined;
  readonly compression?: Compression | undefined;
  /** All that is offered, if the server has plug-ins. They are asked once the client is admitted. */
  readonly forPlugins?: ExtensionOffers | undefined;
}

/** What keeps `request` from being a WebSocket handshake, if anything. */
export function checkUpgradeRequest(
  request: IncomingMessage,
  overHttp2: boolean,
): Refusal | undefined {
  const headers = handshakeHeadersOf(request);
  const version = headers['sec-websocket-version'];
  const supported = version === '13' || version === '8';
  // Drafts 75 and 76 fail on their key, and are told the versions too.
  const advice = supported ? undefined : { 'Sec-WebSocket-Version': '13, 8' };

  const method = overHttp2 ? 'CONNECT' : 'GET';
  if (request.method !== method) return new Refusal(405, 'Invalid HTTP method', { Allow: method });
  if (overHttp2) {
    if (!asksForWebSocket(headers)) return new Refusal(400, 'Invalid :protocol header');
  } else if (headers.upgrade?.toLowerCase() !== 'websocket') {
    return new Refusal(400, 'Invalid Upgrade header');
  } else if (!isValidKey(headers['sec-websocket-key'])) {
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
    const header = headers['sec-websocket-extensions'];
    const deflate = builtInDeflate(options);
    const hasPlugins = Boolean(options.extensions?.length);
    if (header === undefined || !(deflate || hasPlugins)) return { protocols };
    const offers = parseExtensions(header);
    const compression = deflate && negotiate(offers, deflate);
    return { protocols, compression, forPlugins: hasPlugins ? offers : undefined };
  } catch {
    return new Refusal(400, 'Invalid or unacceptable Sec-WebSocket-Extensions header');
  }
}

function negotiate(
  all: ExtensionOffers,
  options: PerMessageDeflateOptions,
): Compression | undefined {
  const offers = all[DEFLATE_EXTENSION]?.filter(isUnderstood);
  return offers?.length ? new Compression(answerOffers(offers, options), options, true) : undefined;
}

/** Gives `connection` its extensions, and returns the response header. Throws if a plug-in does. */
export function agreeOnExtensions(
  connection: Connection,
  { compression, forPlugins }: Offer,
  options: ServerOptions,
): string {
  const [plugins, entries] = forPlugins ? answerPlugins(forPlugins, options) : [undefined, []];
  connection.plugins = plugins;
  if (compression && !((plugins?.bits ?? 0) & Head.Compressed)) {
    connection.compression = compression;
    entries.push(formatExtension(DEFLATE_EXTENSION, compression.params));
  }
  return entries.join(', ');
}
