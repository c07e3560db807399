import {
  DEFLATE_EXTENSION,
  type DeflateParams,
  type PerMessageDeflateOptions,
  termsFor,
} from '../../protocol/deflate-negotiation.js';
import type { SocketOptions } from '../options.js';
import { Compressor } from './compressor.js';
import { Decompressor } from './decompressor.js';

/** permessage-deflate, as agreed for one connection. */
export class Compression {
  readonly compressor: Compressor;
  readonly decompressor: Decompressor;

  constructor(
    readonly params: DeflateParams,
    options: PerMessageDeflateOptions,
    isServer: boolean,
  ) {
    this.compressor = new Compressor(termsFor(isServer ? 'server' : 'client', params), options);
    this.decompressor = new Decompressor(termsFor(isServer ? 'client' : 'server', params), options);
  }
}

/** The options of the built-in compression, or nothing if it is off or a plug-in replaces it. */
export function builtInDeflate({
  perMessageDeflate: setting,
  extensions,
}: SocketOptions): PerMessageDeflateOptions | undefined {
  if (extensions?.some(({ name }) => name === DEFLATE_EXTENSION)) return undefined;
  return setting === true ? {} : setting || undefined;
}
