import { once } from 'node:events';
import net from 'node:net';
import { setTimeout } from 'node:timers/promises';
import tls from 'node:tls';
import { Gateway, tcpTransport } from 'fleetws/gateway';
import { RpcClient, RpcServer } from 'fleetws/rpc';
import { onTestFinished } from 'vitest';
import { certificate } from '../support/certificate.mts';
import { Inbox } from '../support/events.mts';
import { HOST } from '../support/servers.mts';

/** Longer than any test, so that only a test that sets a time-out meets one. */
const NEVER = 600_000;

/** `errors` is an inbox of `{ code, protocol }` for each `clientError`. */
export async function startGateway(options = {}) {
  const patient = { sniffTimeout: NEVER, handshakeTimeout: NEVER, halfCloseTimeout: NEVER };
  const gateway = new Gateway({ tls: certificate(), ...patient, ...options });
  const errors = new Inbox();
  gateway.on('clientError', ({ code }, { protocol }) => errors.push({ code, protocol }));
  onTestFinished(() => gateway.shutdown({ timeout: 0 }));
  await new Promise((resolve) => gateway.listen(0, HOST, resolve));
  const { port } = gateway.address();
  return { gateway, errors, port, url: (scheme) => `${scheme}://${HOST}:${port}` };
}

export async function startEchoGateway(options = {}) {
  const started = await startGateway(options);
  started.gateway.on('message', (data, reply) => reply.write(data));
  return started;
}

export async function startRpcGateway(framing, rpcOptions = {}, options = {}) {
  const started = await startGateway({ framing, ...options });
  const rpc = new RpcServer(started.gateway.server, rpcOptions);
  started.gateway.serve(rpc);
  return { ...started, rpc };
}

/** `tcpOptions` goes to the transport of a `tcp://` or `tls://` client. */
export function rpcClient(url, tcpOptions, options = {}) {
  const transport = tcpOptions && tcpTransport({ tls: { ca: certificate().cert }, ...tcpOptions });
  const client = new RpcClient(url, { transport, ...options });
  onTestFinished(() => client.close());
  return client;
}

/** An inbox of `{ data, reply, source }`. */
export function messagesOf(gateway) {
  const inbox = new Inbox();
  gateway.on('message', (data, reply, source) => inbox.push({ data, reply, source }));
  return inbox;
}

/** Resolves with all the bytes that a socket receives, when it has closed. */
export function everything(socket) {
  const chunks = [];
  socket.on('data', (chunk) => chunks.push(chunk)).on('error', () => {});
  return new Promise((resolve) => socket.on('close', () => resolve(Buffer.concat(chunks))));
}

export function rawClient(port, { secure = false, ...options } = {}) {
  const target = { host: HOST, port, ...options };
  const socket = secure ? tls.connect({ ca: certificate().cert, ...target }) : net.connect(target);
  onTestFinished(() => void socket.destroy());
  return socket.setNoDelay().on('error', () => {});
}

/** Sends bytes, half-closes, and resolves with the answer as text. */
export async function exchange(port, bytes, options = {}) {
  return `${await everything(rawClient(port, options).end(bytes))}`;
}

/** Writes the first `count` bytes singly, with pauses that keep them in packets of their own. */
export async function trickle(socket, bytes, count) {
  if (socket.pending) await once(socket, 'connect');
  for (const byte of bytes.subarray(0, count)) {
    socket.write(Buffer.of(byte));
    await setTimeout(2);
  }
  socket.write(bytes.subarray(count));
}

/** Resolves with the value of `measure` once that has stopped changing. */
export async function plateau(measure) {
  for (let last = measure(); ; last = measure()) {
    await setTimeout(150);
    if (measure() === last) return last;
  }
}
