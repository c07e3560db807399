import type { ServerHttp2Stream } from 'node:http2';

/** It tells by the stream's members, so that `node:http2` need not be loaded. A client's counts too. */
export function isHttp2(stream: object): stream is ServerHttp2Stream {
  return 'rstCode' in stream;
}

/**
 * Node refuses new streams, and soon ends the connection, once its unwritten data exceeds
 * `maxSessionMemory`, which is 10 MB by default. Beyond this share of that, slices are small.
 */
const SESSION_SHARE = 2 * 1024 * 1024;
const SMALL_SLICE = 8 * 1024;

const unwrittenBySession = new WeakMap<object, number>();

/** How much of `wanted` a stream may be given at once. */
export function sliceFor({ session }: ServerHttp2Stream, wanted: number): number {
  return session && (unwrittenBySession.get(session) ?? 0) > SESSION_SHARE ? SMALL_SLICE : wanted;
}

/** Counts a write against the stream's connection, until the result is called. */
export function countWrite({ session }: ServerHttp2Stream, size: number): () => void {
  const add = (bytes: number): void => {
    if (session) unwrittenBySession.set(session, (unwrittenBySession.get(session) ?? 0) + bytes);
  };
  add(size);
  return () => add(-size);
}
