// Compiled by programs.once.test.mts, and never run.
import type { Duplex } from 'node:stream';
import { z } from 'zod';
import { Gateway, tcpTransport } from '../../dist/gateway/index.mjs';
import { Server } from '../../dist/index.mjs';
import { RpcClient, RpcServer, WorkerPool } from '../../dist/rpc/index.mjs';

interface Api {
  methods: {
    sum(params: [number, number]): number;
    now(): Promise<string>;
  };
  events: { feed: { price: number }; tick: undefined };
  streams: { upload: { name: string } };
  clientMethods: { confirm(params: { question: string }): boolean };
}

const server = new Server(0, { authenticate: () => ({ user: 'ada' }) });
const rpc = new RpcServer<Api>(server, { dialect: 'json-rpc', maxCalls: 5 });
rpc.register('sum', ([a, b]) => a + b, { params: z.tuple([z.number(), z.number()]) });
rpc.register('now', async (_params, { peer, signal }) => {
  const sure: boolean = await peer.call('confirm', { question: 'Now?' }, { signal });
  rpc.publish('feed', { price: 3 }, { except: peer });
  return `${sure}`;
});
rpc.registerStream('upload', (stream: Duplex, { name }) => stream.end(name.toUpperCase()));
rpc.on('connection', (peer) => peer.notify('confirm', { question: 'Here?' }));
rpc.on('handlerError', (_error, { name }) => {
  // @ts-expect-error: it may be undefined
  name.length;
});
rpc.broadcast('tick');
// @ts-expect-error: no such method
rpc.register('product', () => 1);
// @ts-expect-error: the wrong result
rpc.register('sum', () => 'three');
// @ts-expect-error: a schema for something else
rpc.register('sum', () => 3, { params: z.string() });
// @ts-expect-error: the wrong data
rpc.publish('feed', { price: '3' });
// @ts-expect-error: no such dialect
new RpcServer(server, { dialect: 'soap' });

const client = new RpcClient<Api>('ws://localhost', { headers: { a: 'b' }, timeout: 5 });
export const results: [number, string, Duplex, boolean] = [
  await client.call('sum', [1, 2], { timeout: 5 }),
  await client.call('now'),
  await client.openStream('upload', { name: 'a' }),
  await new WorkerPool(rpc).call('confirm', { question: 'Now?' }, { safe: true }),
];
client.register('confirm', ({ question }, { peer }) => peer.connected && question.length > 0);
client.listen('feed', ({ price }) => price.toFixed());
client.on('close', ({ willReconnect }) => willReconnect);
// @ts-expect-error: the wrong parameters
client.call('sum', [1, '2']);
// @ts-expect-error: no parameters
client.call('sum');
// @ts-expect-error: no such event
client.subscribe('food');
// @ts-expect-error: the wrong arguments
client.openStream('upload', { size: 1 });
// @ts-expect-error: the interface has no such streams
client.registerStream('upload', () => {});

// @ts-expect-error: only the package makes transports
new RpcClient('tcp://localhost:1', { transport: {} });
new Gateway().serve(rpc).serve(rpc.of('/other'));
new RpcClient('tcp://localhost:1', { transport: tcpTransport({ framing: 'lines' }) });

// Without an interface anything goes, and a schema gives its type.
const loose = rpc.of('/loose');
loose.register('any', ([a, b]) => a + b);
loose.register('annotated', ({ a }: { a: number }) => a);
// @ts-expect-error: `a` is a number
loose.register('checked', ({ a }) => a.length, { params: z.object({ a: z.number() }) });
await new RpcClient('ws://localhost').call('any', [1, 2]);
new RpcClient('ws://localhost', {
  codec: { encode: (message) => Buffer.from(message.id), decode: (bytes: Uint8Array) => bytes },
});

interface ChatApi {
  events: { dm: { text: string } };
  topics: { room: { message: { text: string }; presence: { name: string } } };
}

const chat = new RpcServer<ChatApi>(server, { userId: (peer) => peer.identity.user });
const rooms = chat.topic('room', { authorize: () => true, presence: () => ({ name: 'Ada' }) });
export const texts: string[] = (await rooms.history('a')).map(({ data }) => data.text);
export const names: string[] = (await rooms.members('a')).map(({ info }) => info.name);
chat.user(1).notify('dm', { text: 'Hi' });
// @ts-expect-error: the wrong data
chat.user(1).notify('dm', { text: 1 });
// @ts-expect-error: the wrong message
rooms.publish('a', { txet: 'Hi' });
// @ts-expect-error: the wrong presence
chat.topic('room', { authorize: () => true, presence: () => 1 });
// @ts-expect-error: no `authorize`
chat.topic('room', {});
// @ts-expect-error: this interface has no topics
rpc.topic('room', { authorize: () => true });

const member = new RpcClient<ChatApi>('ws://localhost');
member
  .join('room', 'a', { last: 5 })
  .on('message', ({ text }) => text.toUpperCase())
  .on('members', ([first]) => first?.info.name.toUpperCase())
  // @ts-expect-error: no such event
  .on('mesage', () => {});
// @ts-expect-error: no such kind
member.join('hall', 'a');
new RpcClient('ws://localhost').join('anything', 'a').on('message', (data) => data.anything);
