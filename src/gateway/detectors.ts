import { METHODS } from 'node:http';

/** Whether a connection that starts with these bytes speaks a protocol. `undefined` asks for more. */
export type Detector = (bytes: Buffer) => boolean | undefined;

const METHOD_STARTS = METHODS.map((method) => `${method} `);
const TARGET_STARTS = ['/', '* ', 'http://', 'https://'];
const LINE_ENDS = ['1.1\r', '1.0\r', '1.1\n', '1.0\n'].map((version) => ` HTTP/${version}`);

function startsWithAny(text: string, prefixes: readonly string[]): boolean | undefined {
  if (prefixes.some((prefix) => text.startsWith(prefix))) return true;
  return prefixes.some((prefix) => prefix.startsWith(text)) ? undefined : false;
}

/**
 * A request line that is still going on after this many bytes counts as one. Otherwise a web page
 * could reach the raw side, where no origin is checked, with a long URL. It fits any TCP segment.
 */
export const HTTP_SNIFF_BYTES = 512;

/** It takes a whole request line, since a raw message may well start with a method's name. */
export const detectHttp: Detector = (bytes) => {
  const text = bytes.toString('latin1', 0, HTTP_SNIFF_BYTES);
  const rest = text.slice(text.indexOf(' ') + 1);
  const verdict =
    startsWithAny(text, METHOD_STARTS) &&
    startsWithAny(rest, TARGET_STARTS) &&
    startsWithAny(rest.replace(/^[!-\xff]+/, ''), LINE_ENDS);
  return verdict ?? (text.length === HTTP_SNIFF_BYTES ? true : undefined);
};

const HANDSHAKE_RECORD = 0x16;
const MAJOR_VERSION = 3;
const LATEST_MINOR_VERSION = 4;
const CLIENT_HELLO = 1;

/** A record header, whose last two bytes are a length, and then the type of the first message. */
export const detectTls: Detector = (bytes) => {
  const [type = HANDSHAKE_RECORD, major = MAJOR_VERSION, minor = 0, , , message] = bytes;
  if (type !== HANDSHAKE_RECORD || major !== MAJOR_VERSION || minor > LATEST_MINOR_VERSION) {
    return false;
  }
  return message === undefined ? undefined : message === CLIENT_HELLO;
};
