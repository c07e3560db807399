// Written for the second release, where `headers` and `protocols` may be functions.
import { Server, WebSocket } from 'fleetws';
import { type ReconnectingOptions, ReconnectingWebSocket } from 'fleetws/client';
import {
  type RpcApi,
  RpcClient,
  type RpcClientOptions,
  RpcError,
  type RpcPeer,
  RpcServer,
  type RpcServerOptions,
} from 'fleetws/rpc';

const url = 'ws://localhost';
declare function fetchToken(signal: AbortSignal): Promise<string>;

const options: ReconnectingOptions = {
  protocols: async (signal) => ['chat', await fetchToken(signal)],
  headers: async (signal) => ({ authorization: await fetchToken(signal) }),
  heartbeat: { message: 'ping' },
};
options.headers = (signal) => (signal.aborted ? undefined : {});
export const forRpc: RpcClientOptions = {
  protocols: (signal) => fetchToken(signal),
  headers: async (signal) => ({ authorization: await fetchToken(signal) }),
};

new ReconnectingWebSocket(url, options);
new ReconnectingWebSocket(url, (signal) => fetchToken(signal), { headers: () => ({}) });
new ReconnectingWebSocket(url, { protocols: (signal) => fetchToken(signal) });
const client = new RpcClient(url, { protocols: (signal) => fetchToken(signal) });

export async function ask({ headers, protocols }: ReconnectingOptions, signal: AbortSignal) {
  const given: Record<string, string> | undefined =
    typeof headers === 'function' ? await headers(signal) : headers;
  return [given, typeof protocols === 'function' ? await protocols(signal) : protocols];
}

// @ts-expect-error
export const wrongProtocols: ReconnectingOptions = { protocols: () => 7 };
// @ts-expect-error
export const wrongHeaders: ReconnectingOptions = { headers: () => 'cookie' };

// Errors were plain, so programs got at their codes in these ways.
declare function log(error: Error): void;
declare function logSystemError(error: NodeJS.ErrnoException): void;
declare function logNumber(code: number): void;

new Server(0).on('adapterError', log).on('error', logSystemError);
new WebSocket(url).on('error', log).send('hello', (error) => error && logSystemError(error));
new ReconnectingWebSocket(url).onerror = ({ error }) => logSystemError(error);
client.on('error', log).on('error', logSystemError);
client.on('error', (error) => logNumber((error as RpcError).code));
client.on('close', ({ error }) => error instanceof RpcError && logNumber(error.code));
client.join('room', 'lobby').on('close', log).on('close', logSystemError);

// An identity and credentials are unchecked, whether an interface extends `RpcApi` or is generic.
interface Extended extends RpcApi {
  events: { tick: undefined };
}
const extended = new RpcServer<Extended>(new Server(0), { userId: (peer) => peer.identity.id });
extended.setAuth(({ token }, { peer }) => peer.identity.token === token);
// @ts-expect-error: credentials are an object
new RpcClient<Extended>(url).login('token');

export function serve<Api extends RpcApi>(server: Server, given: RpcServerOptions) {
  new RpcServer<Api>(server, given);
  new RpcServer<Api>(server, { userId: (peer: RpcPeer) => peer.identity.id });
  const rpc = new RpcServer<Api>(server, { userId: (peer) => peer.identity.id });
  rpc.setAuth(({ token }, { peer }) => {
    const name: string = peer.identity.name;
    peer.identity = { name, token };
    return peer.identity.token === 'right';
  });
  new RpcClient<Api>(url).login({ token: 'right' });
  new RpcClient<Api>(url).login(async () => ({ token: 'right' }));
}
