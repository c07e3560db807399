import type { ZlibOptions } from 'node:zlib';
import type { ExtensionParams } from './header-lists.js';

export const DEFLATE_EXTENSION = 'permessage-deflate';

export interface PerMessageDeflateOptions {
  /** `true` asks that the server compress each message on its own; `false` refuses to. */
  serverNoContextTakeover?: boolean | undefined;
  /** `true` asks that the client compress each message on its own; `false` refuses to. */
  clientNoContextTakeover?: boolean | undefined;
  /** The server's window, 8 to 15 bits. */
  serverMaxWindowBits?: number | undefined;
  /** The client's window, 8 to 15 bits. */
  clientMaxWindowBits?: number | undefined;
  zlibDeflateOptions?:
    | (Omit<ZlibOptions, 'dictionary'> & {
        dictionary?: Buffer | Buffer[] | DataView | undefined;
      })
    | undefined;
  zlibInflateOptions?: ZlibOptions | undefined;
  /** Without context takeover, messages below this many bytes go uncompressed. Default 1024. */
  threshold?: number | undefined;
  /** How many large messages may be in the thread pool at once, process-wide. Default 10. */
  concurrencyLimit?: number | undefined;
}

type WindowOption = 'serverMaxWindowBits' | 'clientMaxWindowBits';

/** `ws` also takes `false` for a window, to refuse any limit, though its types do not say so. */
type Preferences = Omit<PerMessageDeflateOptions, WindowOption> & {
  [Name in WindowOption]?: number | boolean | undefined;
};

/** The parameters of RFC 7692, under their names on the wire. */
export interface DeflateParams {
  server_no_context_takeover?: true;
  client_no_context_takeover?: true;
  server_max_window_bits?: number | true;
  client_max_window_bits?: number | true;
}

function readParam(key: string, value: string | true, inOffer: boolean): number | true {
  if (key === 'server_no_context_takeover' || key === 'client_no_context_takeover') {
    if (value === true) return true;
  } else if (key === 'server_max_window_bits' || key === 'client_max_window_bits') {
    if (value === true && inOffer && key === 'client_max_window_bits') return true;
    if (/^(8|9|1[0-5])$/.test(`${value}`)) return Number(value);
  } else {
    throw new Error(`Unknown parameter "${key}"`);
  }
  throw new TypeError(`Invalid value for parameter "${key}": ${value}`);
}

function readParams(raw: ExtensionParams, inOffer: boolean): DeflateParams {
  const entries = Object.entries(raw).map(([key, values]) => {
    if (values.length > 1) throw new Error(`Parameter "${key}" must have only a single value`);
    return [key, readParam(key, values[0], inOffer)];
  });
  return Object.fromEntries(entries);
}

/** What a client with these options offers. */
export function createOffer(options: Preferences): DeflateParams {
  const offer: DeflateParams = {};
  if (options.serverNoContextTakeover) offer.server_no_context_takeover = true;
  if (options.clientNoContextTakeover) offer.client_no_context_takeover = true;
  if (options.serverMaxWindowBits) offer.server_max_window_bits = options.serverMaxWindowBits;
  const clientBits = options.clientMaxWindowBits ?? true;
  if (clientBits) offer.client_max_window_bits = clientBits;
  return offer;
}

function suits(offer: DeflateParams, options: Preferences): boolean {
  const { serverMaxWindowBits: serverBits, clientMaxWindowBits: clientBits } = options;
  if (offer.server_no_context_takeover && options.serverNoContextTakeover === false) return false;
  if (typeof offer.server_max_window_bits === 'number') {
    if (serverBits === false) return false;
    if (typeof serverBits === 'number' && serverBits > offer.server_max_window_bits) return false;
  }
  if (typeof clientBits !== 'number' || offer.client_max_window_bits === true) return true;
  return clientBits <= (offer.client_max_window_bits ?? 0);
}

/** RFC 7692 has a server decline an offer with an unknown, repeated or invalid parameter. */
export function isUnderstood(offer: ExtensionParams): boolean {
  try {
    readParams(offer, true);
    return true;
  } catch {
    return false;
  }
}

/** The server's answer to the first offer that suits it. Throws if none does or one is malformed. */
export function answerOffers(offers: ExtensionParams[], options: Preferences): DeflateParams {
  const answer = offers.map((raw) => readParams(raw, true)).find((offer) => suits(offer, options));
  if (!answer) throw new Error('None of the extension offers can be accepted');

  const { serverMaxWindowBits: serverBits, clientMaxWindowBits: clientBits } = options;
  if (options.serverNoContextTakeover) answer.server_no_context_takeover = true;
  if (options.clientNoContextTakeover) answer.client_no_context_takeover = true;
  if (typeof serverBits === 'number') answer.server_max_window_bits = serverBits;
  if (typeof clientBits === 'number') answer.client_max_window_bits = clientBits;
  else if (clientBits === false || answer.client_max_window_bits === true) {
    delete answer.client_max_window_bits;
  }
  return answer;
}

/** The terms on which a client goes on, given the server's answer. Throws if it cannot. */
export function acceptAnswer(answers: ExtensionParams[], options: Preferences): DeflateParams {
  const [terms, ...surplus] = answers.map((raw) => readParams(raw, false));
  if (surplus.length > 0) throw new Error('Multiple extension negotiation responses');

  const { serverMaxWindowBits: serverBits, clientMaxWindowBits: clientBits } = options;
  const clientLimit = clientBits === false ? 0 : typeof clientBits === 'number' ? clientBits : 15;
  if (terms.client_no_context_takeover && options.clientNoContextTakeover === false) {
    throw new Error('Unexpected parameter "client_no_context_takeover"');
  }
  if (options.serverNoContextTakeover && !terms.server_no_context_takeover) {
    throw new Error('Missing parameter "server_no_context_takeover"');
  }
  if (Number(terms.client_max_window_bits ?? 0) > clientLimit) {
    throw new Error('Unexpected or invalid parameter "client_max_window_bits"');
  }
  if (typeof serverBits === 'number' && Number(terms.server_max_window_bits ?? 16) > serverBits) {
    throw new Error('Missing or invalid parameter "server_max_window_bits"');
  }

  if (options.clientNoContextTakeover) terms.client_no_context_takeover = true;
  if (typeof clientBits === 'number') terms.client_max_window_bits ??= clientBits;
  return terms;
}

/** How the messages that one end sends are compressed. */
export interface SenderTerms {
  keepsContext: boolean;
  windowBits: number;
}

export function termsFor(sender: 'server' | 'client', params: DeflateParams): SenderTerms {
  const bits = params[`${sender}_max_window_bits`];
  return {
    keepsContext: !params[`${sender}_no_context_takeover`],
    windowBits: typeof bits === 'number' ? bits : 15,
  };
}

/** The end of a sync flush, which the sender strips from each message and the receiver restores. */
export const FLUSH_TAIL: Buffer = Buffer.from([0x00, 0x00, 0xff, 0xff]);
