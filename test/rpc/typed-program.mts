// Compiled by programs.once.test.mts, and never run.
import type { Duplex } from 'node:stream';
import { z } from 'zod';
import { redisAdapter } from '../../dist/adapters/redis/index.mjs';
import { Gateway, tcpTransport } from '../../dist/gateway/index.mjs';
import { Server } from '../../dist/index.mjs';
import {
  createPublisher,
  RpcClient,
  type RpcNamespace,
  type RpcPeer,
  RpcServer,
  type RpcServerOptions,
  WorkerPool,
} from '../../dist/rpc/index.mjs';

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

const position = await rooms.publish('a', { text: 'Hi' }, { key: 'k' });
await rooms.publish('a', { text: 'Hi' }, { history: false, latest: 'typing' });
await rooms.erase('a', position);
await rooms.erase('a');
// @ts-expect-error: a position is a string
rooms.erase('a', 1);
rooms
  .watch('a', { last: 5, since: position })
  .on('message', ({ text }) => text.toUpperCase())
  // @ts-expect-error: no such field
  .on('message', ({ txet }) => txet)
  // @ts-expect-error: the name is a string
  .on('members', ([first]) => first?.info.name.toFixed())
  .leave();
member.join('room', 'a', { last: 1, resume: false });
// @ts-expect-error: only a client has connections to resume on
rooms.watch('a', { resume: false });
chat.on('connection', (peer) => rooms.has('a', peer) satisfies boolean);
// @ts-expect-error: a peer, not a user's id
rooms.has('a', 'ada');

rpc.register('sum', ([a, b]) => a + b, { ordered: true, protected: true });
client.register('confirm', () => true, { ordered: true });
// @ts-expect-error: it is a boolean
rpc.register('sum', () => 3, { ordered: 'room' });
// @ts-expect-error: streams have no order
rpc.registerStream('upload', () => {}, { ordered: true });

const adapter = redisAdapter({ url: 'redis://localhost' });
const publisher = createPublisher<ChatApi>({ adapter, path: '/chat' });
const published = publisher.topic('room', { history: { size: 5 } });
await published.publish('a', { text: 'Hi' });
publisher.user(1).notify('dm', { text: 'Hi' });
publisher.on('adapterError', ({ code }) => code.toLowerCase());
publisher.close() satisfies Promise<void>;
createPublisher({ adapter }).topic('anything').publish('a', 1);
// @ts-expect-error: no adapter
createPublisher<ChatApi>({ path: '/chat' });
// @ts-expect-error: no such kind
publisher.topic('hall');
// @ts-expect-error: nobody joins through a publisher
publisher.topic('room', { authorize: () => true });
// @ts-expect-error: the wrong message
published.publish('a', { text: 1 });
// @ts-expect-error: the wrong data
publisher.user(1).notify('dm', { text: 1 });

interface LoginApi extends ChatApi {
  methods: { whoami(): string };
  identity: { id: number; name: string };
  login: { token: string };
}

const secure = new RpcServer<LoginApi>(server, { userId: (peer) => peer.identity.id });
secure.setAuth(({ token }, { peer }) => {
  peer.identity = { id: 1, name: token };
  // @ts-expect-error: no name
  peer.identity = { id: 1 };
  peer.refreshPresence();
  return true;
});
const secured = secure.topic('room', {
  authorize: (id, { peer }) => id === peer.identity.name,
  presence: (peer) => ({ name: peer.identity.name }),
});
secure.register('whoami', (_params, { peer }) =>
  secured.has('a', peer) ? peer.identity.name : '',
);
// @ts-expect-error: no such field
new RpcServer<LoginApi>(server, { userId: (peer) => peer.identity.user });
// @ts-expect-error: no such credential
secure.setAuth(({ password }) => password === 'right');
// @ts-expect-error: the id is a number
secure.register('whoami', (_params, { peer }) => peer.identity.id);
// @ts-expect-error: no such field
secure.topic('room', { authorize: (_id, { peer }) => peer.identity.isAdmin });
// @ts-expect-error: the id is a number
secure.topic('room', { authorize: () => true, presence: (peer) => ({ name: peer.identity.id }) });
// @ts-expect-error: no such field
secure.on('connection', (peer) => peer.identity.user);
// @ts-expect-error: a namespace has the identity of its own interface
secure.of<LoginApi>('/other').on('connection', (peer) => peer.identity.user);

// What is written for any peer fits too.
const anyOptions: RpcServerOptions = { userId: (peer: RpcPeer) => peer.identity.anything };
new RpcServer<LoginApi>(server, anyOptions);
new Gateway().serve(secure);
new WorkerPool(secure);
export const namespace: RpcNamespace<LoginApi> = secure.of<LoginApi>('/other');

const user = new RpcClient<LoginApi>('ws://localhost');
await user.login({ token: 'a' });
await user.login(() => ({ token: 'a' }));
await user.login(async () => ({ token: 'a' }), { timeout: 5 });
// @ts-expect-error: the wrong credentials
user.login({ password: 'a' });
// @ts-expect-error: the wrong credentials, from a function
user.login(async () => ({ token: 1 }));

// An identity that may be missing must be checked, and one that is not declared need not be.
const open = new RpcServer<{ identity?: { id: number } }>(server, {
  userId: (peer) => peer.identity?.id,
});
// @ts-expect-error: it may be undefined
open.on('connection', (peer) => peer.identity.id);
// @ts-expect-error: it may be undefined
new RpcServer<{ identity?: { id: number } }>(server, { userId: (peer) => peer.identity.id });
chat.setAuth(({ anything }, { peer }) => peer.identity.anything === anything);
await member.login({ anything: 1 });
