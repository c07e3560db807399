import type { ServerHttp2Stream } from 'node:http2';

/** It tells by the stream's members, so that `node:http2` need not be loaded. A client's counts too. */
export function isHttp2(stream: object): stream is ServerHttp2Stream {
  return 'rstCode' in stream;
}
