import type { IncomingMessage } from 'node:http';
import { invalidOption } from '../util/errors.js';

export type OriginCheck = (origin: string | undefined, request: IncomingMessage) => boolean;

/** Which pages may connect. In a string, `*` stands for part of a host name or for a port. */
export type Origins = string | RegExp | readonly (string | RegExp)[] | OriginCheck;

/** Pages that an app loads from its own files have a scheme and no host, as in `file://`. */
const ORIGIN_PATTERN = /^(([^/]+:\/\/)?[^/]+|(?!https?:)[^/]+:\/\/)\/?$/i;

function isSameOrigin(origin: string, request: IncomingMessage): boolean {
  // The scheme is not compared, since a proxy in front may have ended TLS.
  try {
    const { protocol, host } = new URL(origin);
    return host !== '' && host === new URL(`${protocol}//${request.headers.host ?? ''}`).host;
  } catch {
    return false;
  }
}

function ruleFor(rule: unknown): (origin: string, request: IncomingMessage) => boolean {
  if (rule === '*') return () => true;
  if (rule === 'same-origin') return isSameOrigin;
  // Unlike `test`, `search` keeps no position between calls.
  if (rule instanceof RegExp) return (origin) => origin.search(rule) >= 0;
  if (typeof rule !== 'string' || !ORIGIN_PATTERN.test(rule)) {
    const expected = "'same-origin', an origin, a RegExp, a list of those, or a function";
    throw invalidOption('origins', expected, rule);
  }
  const scheme = rule.includes('://') || rule === 'null' ? '' : 'https?://';
  const literals = rule.replace(/(?<!:\/)\/$/, '').split('*');
  const escaped = literals.map((literal) => literal.replace(/\W/g, '\\$&'));
  const pattern = new RegExp(`^${scheme}${escaped.join('[\\w.-]+')}$`, 'i');
  return (origin) => origin.length <= MAX_ORIGIN_LENGTH && pattern.test(origin);
}

/** Longer than any host name allows. It bounds the work of a pattern with several wildcards. */
const MAX_ORIGIN_LENGTH = 300;

/**
 * Only browsers send an origin that can be trusted, and they always send one. So a request without
 * one passes, unless a function decides otherwise.
 */
export function createOriginCheck(origins: Origins): OriginCheck {
  if (typeof origins === 'function') {
    return (origin, request) => {
      const verdict: unknown = origins(origin, request);
      return Boolean(verdict) && typeof (verdict as PromiseLike<unknown>).then !== 'function';
    };
  }
  const rules = [origins].flat().map(ruleFor);
  return (origin, request) => origin === undefined || rules.some((rule) => rule(origin, request));
}
