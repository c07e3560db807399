import type { IncomingHttpHeaders } from 'node:http';
import { acceptAnswer, DEFLATE_EXTENSION } from '../../protocol/deflate-negotiation.js';
import { acceptKey } from '../../protocol/handshake.js';
import { parseExtensions } from '../../protocol/header-lists.js';
import { builtInDeflate, Compression } from '../compression/index.js';
import type { PluginOffer } from '../extensions/negotiation.js';
import type { ExtensionPipeline } from '../extensions/pipeline.js';
import type { SocketOptions } from '../options.js';

// Each function checks one part of a 101 response, and throws what is wrong with it.

export function checkAcceptance(headers: IncomingHttpHeaders, key: string): void {
  if (headers.upgrade?.toLowerCase() !== 'websocket') throw new Error('Invalid Upgrade header');
  if (headers['sec-websocket-accept'] !== acceptKey(key)) {
    throw new Error('Invalid Sec-WebSocket-Accept header');
  }
}

export function agreedProtocol(headers: IncomingHttpHeaders, offered: string[]): string {
  const chosen = headers['sec-websocket-protocol'];
  if (chosen === undefined) {
    if (offered.length > 0) throw new Error('Server sent no subprotocol');
    return '';
  }
  if (offered.length === 0) throw new Error('Server sent a subprotocol but none was requested');
  if (!offered.includes(chosen)) throw new Error('Server sent an invalid subprotocol');
  return chosen;
}

function orInvalid<T>(read: () => T): T {
  try {
    return read();
  } catch {
    throw new Error('Invalid Sec-WebSocket-Extensions header');
  }
}

export interface Agreed {
  readonly compression?: Compression | undefined;
  readonly plugins?: ExtensionPipeline | undefined;
}

/** What the response's `Sec-WebSocket-Extensions` header puts in force. */
export function agreedExtensions(
  header: string | undefined,
  settings: SocketOptions,
  isServer: boolean,
  offer?: PluginOffer,
): Agreed {
  if (header === undefined) return {};
  const options = builtInDeflate(settings);
  if (!options && !offer?.entries.length) {
    throw new Error('Server sent a Sec-WebSocket-Extensions header but no extension was requested');
  }
  const answers = orInvalid(() => parseExtensions(header));
  const names = Object.keys(answers);
  const deflates = options && names.includes(DEFLATE_EXTENSION);
  if (!names.every((name) => offer?.has(name) || (deflates && name === DEFLATE_EXTENSION))) {
    throw new Error('Server indicated an extension that was not requested');
  }
  if (!deflates) return { plugins: offer?.accept(answers) };

  const clashes = settings.extensions?.some(({ name, rsv1 }) => rsv1 && name in answers);
  if (clashes || names.at(-1) !== DEFLATE_EXTENSION) {
    throw new Error('Server indicated extensions that cannot be combined');
  }
  const params = orInvalid(() => acceptAnswer(answers[DEFLATE_EXTENSION], isServer ? {} : options));
  const compression = new Compression(params, options, isServer);
  return { compression, plugins: offer?.accept(answers) };
}
