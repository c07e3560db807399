import type { Agent } from 'node:http';
import type { Duplex } from 'node:stream';

// Private fields that are only read. Where one is missing, the answer is "unknown".

interface AnyHandle {
  readonly fd?: unknown;
  readonly bytesWritten?: unknown;
  readonly writeQueueSize?: unknown;
  /** Of a TLS handle: the TCP handle under it. */
  readonly _parent?: AnyHandle;
}

function handleOf(stream: Duplex): AnyHandle | undefined {
  return (stream as { _handle?: AnyHandle })._handle;
}

/** Whether libuv feeds the stream, which then keeps reading without being asked again. */
export function hasHandle(stream: Duplex): boolean {
  return Boolean(handleOf(stream));
}

/** Of the socket under a stream, or -1. */
export function descriptorOf(stream: Duplex): number {
  const fd = handleOf(stream)?.fd;
  return typeof fd === 'number' ? fd : -1;
}

/** How much of the write that is under way libuv has yet to give to the kernel. */
export function unwrittenBytesOf(stream: Duplex): number | undefined {
  const handle = handleOf(stream);
  const size = (handle?._parent ?? handle)?.writeQueueSize;
  return typeof size === 'number' ? size : undefined;
}

/** How much libuv has given to the kernel, after TLS. */
export function writtenBytesOf(stream: Duplex): number | undefined {
  const handle = handleOf(stream);
  const total = (handle?._parent ?? handle)?.bytesWritten;
  return typeof total === 'number' ? total - (unwrittenBytesOf(stream) ?? 0) : undefined;
}

/** The TCP socket under a TLS socket. Any other stream is its own. */
export function underlyingSocketOf<Stream extends object>(stream: Stream): Stream {
  return (stream as { _parent?: Stream })._parent ?? stream;
}

/** Whether an open stream is a Unix socket or a named pipe, or TLS over one. */
export function isUnixSocket(stream: object): boolean {
  const handle = handleOf(stream as Duplex);
  return (handle?._parent ?? handle)?.constructor.name === 'Pipe';
}

/** Whether an HTTP/2 server is known to refuse HTTP/1.1. */
export function speaksOnlyHttp2(server: object): boolean {
  if (!('setSecureContext' in server)) return true;
  const { ALPNProtocols: protocols } = server as { ALPNProtocols?: unknown };
  return Buffer.isBuffer(protocols) && !protocols.includes('http/1.1');
}

/** The variables by which an agent picks its proxies, if Node has been told to use them. */
export function proxyEnvOf(agent: Agent): NodeJS.ProcessEnv | undefined {
  return (agent as { options?: { proxyEnv?: NodeJS.ProcessEnv } }).options?.proxyEnv;
}
