import * as crypto from 'node:crypto';
import { type OutgoingHttpHeaders, STATUS_CODES } from 'node:http';

const KEY_SUFFIX = '258EAFA5-E914-47DA-95CA-C5AB0DC85B11';
const KEY_PATTERN = /^[A-Za-z0-9+/]{22}==$/;

/** A fresh value for `Sec-WebSocket-Key`. */
export function createKey(): string {
  return crypto.randomBytes(16).toString('base64');
}

/** Whether `key` is a well-formed `Sec-WebSocket-Key`. */
export function isValidKey(key: unknown): key is string {
  return typeof key === 'string' && KEY_PATTERN.test(key);
}

/** The `Sec-WebSocket-Accept` value that answers `key`. */
export function acceptKey(key: string): string {
  // The one-shot hash, which leaves no native object for the collector, came in Node 20.12.
  if (crypto.hash) return crypto.hash('sha1', key + KEY_SUFFIX, 'base64');
  return crypto.createHash('sha1').update(`${key}${KEY_SUFFIX}`).digest('base64');
}

/** Whether `line` would stay a single line in an HTTP head. */
export function isOneLine(line: string): boolean {
  return !/[\r\n\0]/.test(line);
}

/** The parts of a response that turns a request down. */
export function describeRefusal(
  status: number,
  text?: string,
  extra?: OutgoingHttpHeaders,
): { code: number; phrase: string; headers: OutgoingHttpHeaders; body: string } {
  const code = /^\d{3}$/.test(`${status}`) ? status : 500;
  const phrase = STATUS_CODES[code] ?? 'Refused';
  const body = text || phrase;
  const headers = {
    Connection: 'close',
    'Content-Type': 'text/html',
    'Content-Length': Buffer.byteLength(body),
    ...extra,
  };
  return { code, phrase, headers, body };
}

/** The same as a whole HTTP response. Headers with line breaks are left out. */
export function formatRefusal(status: number, text?: string, extra?: OutgoingHttpHeaders): string {
  const { code, phrase, headers, body } = describeRefusal(status, text, extra);
  const lines = Object.entries(headers).flatMap(([name, value]) =>
    // Cookies are the one header whose values cannot be joined with commas.
    (/^set-cookie$/i.test(name) ? [value].flat() : [value]).map((item) => `${name}: ${item}`),
  );
  return [`HTTP/1.1 ${code} ${phrase}`, ...lines.filter(isOneLine), '', body].join('\r\n');
}
