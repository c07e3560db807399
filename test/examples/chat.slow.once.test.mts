import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { expect, test } from 'vitest';
import { WebSocket as PeerClient } from 'ws';
import { requireRedis, startRedis } from '../adapters/redis-server.mts';
import { startProxy } from '../client/proxy.mts';
import { closed, collectMessages } from '../support/events.mts';
import { rawUpgrade } from '../support/raw-peer.mts';
import { connect } from '../support/servers.mts';
import { dial, lastOf, logIn } from './chat-client.mts';
import { CHAT, INBOX_GAP, ROOM_GAP, submit, textsOf, visitor } from './chat-page.mts';
import { launchExample, usePages } from './launch.mts';

const visit = visitor(usePages());

async function joinAsPlainClient({ url }) {
  const client = await connect(url, {}, PeerClient);
  return { client, lines: collectMessages(client) };
}

async function historyOf({ client }, kind, id) {
  const texts = [];
  const topic = client.join(kind, id, { last: 10 }).on('message', ({ text }) => texts.push(text));
  await topic.ready;
  topic.leave();
  return texts;
}

async function launchPair(context) {
  requireRedis(context);
  const redis = await startRedis();
  const launch = () => launchExample(CHAT, 0, { REDIS_URL: redis.url });
  const [first, second] = await Promise.all([launch(), launch()]);
  return { redis, first, second };
}

test('plain clients chat with each other and with guests, and rooms keep them apart', async () => {
  const chat = await launchExample(CHAT);
  expect(await chat.lines.next()).toMatch(/Engine +(native|fallback)/);
  const first = await joinAsPlainClient(chat);
  const second = await joinAsPlainClient(chat);
  second.client.send('hello\n');
  expect(await second.lines.next()).toBe('Guest 2: hello');
  for (const line of ['/name Ada', '/join games', 'elsewhere']) second.client.send(line);
  expect(await second.lines.next()).toBe('Ada: elsewhere');
  second.client.send('/join No Such Room');
  expect(await second.lines.next()).toMatch(/^\* A room is named/);

  const bob = await logIn(chat, 'Bob');
  await bob.client.call('say', { room: 'lobby', text: 'hi\u001b[2J' });
  expect(await first.lines.take(2)).toEqual(['Guest 2: hello', 'Bob: hi [2J']);
  expect(await historyOf(bob, 'room', 'games')).toEqual(['elsewhere']);

  chat.child.kill('SIGINT');
  expect((await closed(first.client)).code).toBe(1001);
  expect(await chat.exited).toMatchObject({ code: 0, stderr: '' });
});

test('the chat answers mistakes, and refuses strangers, other sites and huge messages', async () => {
  const chat = await launchExample(CHAT);
  const stranger = dial(chat);
  const hello = { room: 'lobby', text: 'hello' };
  await expect(stranger.call('say', hello)).rejects.toMatchObject({ code: -32605 });
  await expect(stranger.join('room', 'lobby').ready).rejects.toMatchObject({ code: -32607 });
  await expect(stranger.login({ secret: 'short', name: 'Eve' })).rejects.toThrow('A secret has');
  await expect(stranger.login({ secret: randomUUID(), name: ' ' })).rejects.toThrow('A name has');

  const { client, user } = await logIn(chat, 'Ada');
  for (const [method, params] of [
    ['say', undefined],
    ['say', { ...hello, room: ['lobby'] }],
    ['say', { ...hello, text: 'x'.repeat(1001) }],
    ['whisper', { to: 'Bob', text: 'hello' }],
    ['whisper', { to: user, text: 7 }],
  ]) {
    await expect(client.call(method, params)).rejects.toMatchObject({ code: -32602 });
  }
  await expect(client.join('room', 'No Such Room').ready).rejects.toMatchObject({ code: -32607 });

  const plain = await connect(chat.url);
  plain.send('x'.repeat(10_000));
  expect((await closed(plain)).code).toBe(1009);
  expect((await rawUpgrade(chat.port, { Origin: 'https://other.example' })).status).toBe(403);
  expect((await fetch(`${chat.page}/..%2fserver.mjs`)).status).toBe(404);
  chat.child.kill('SIGINT');
  expect(await chat.exited).toMatchObject({ code: 0, stderr: '' });
});

test('a message with an id is published once, and the id is its sender’s alone', async () => {
  const chat = await launchExample(CHAT);
  const [ada, bob] = [await logIn(chat, 'Ada'), await logIn(chat, 'Bob')];
  for (const [index, { client }] of [ada, ada, bob].entries())
    await client.call('say', { room: 'lobby', text: `${index}`, id: '1' }, { retry: true });
  expect(await historyOf(bob, 'room', 'lobby')).toEqual(['0', '2']);
});

test('only a member types in a room, and a sign is not kept', async () => {
  const chat = await launchExample(CHAT);
  const [ada, bob] = [await logIn(chat, 'Ada'), await logIn(chat, 'Bob')];
  const lobby = bob.client.join('room', 'lobby');
  await lobby.ready;
  await expect(ada.client.call('typing', { room: 'lobby' })).rejects.toThrow('not in that room');
  await expect(ada.client.call('typing', { to: 'Bob' })).rejects.toThrow('not the id');

  ada.client.join('room', 'lobby');
  ada.client.notify('typing', { room: 'lobby', name: 'Eve' });
  const sign = { user: ada.user, name: 'Ada', typing: true };
  expect(await once(lobby, 'message')).toEqual([sign, undefined]);
  await ada.client.call('typing', { to: bob.user });
  expect(await historyOf(bob, 'room', 'lobby')).toEqual([]);
  expect(await historyOf(bob, 'inbox', bob.user)).toEqual([]);
});

test('a burst is slowed to the rate limit, and loses nothing', async () => {
  const { client, lines } = await joinAsPlainClient(await launchExample(CHAT));
  const texts = Array.from({ length: 60 }, (_, index) => `${index}`);
  const start = performance.now();
  for (const text of texts) client.send(text);
  expect(await lines.take(60)).toEqual(texts.map((text) => `Guest 1: ${text}`));
  expect(performance.now() - start).toBeGreaterThan(500);
});

test('guests can start only so many histories, and the lobby stays open', async () => {
  const { client, user } = await logIn(await launchExample(CHAT), 'Ada');
  const say = (room) => client.call('say', { room, text: 'hello' });
  for (let batch = 0; batch < 20; batch++) {
    const rooms = Array.from({ length: 50 }, (_, index) => `${batch}-${index}`);
    await Promise.all(client.batch(() => rooms.map(say)));
  }
  await expect(say('one-more')).rejects.toThrow('too many');
  await expect(client.call('whisper', { to: user, text: 'hello' })).rejects.toThrow('too many');
  await Promise.all(['0-0', 'lobby'].map(say));
});

test('only the secret opens an inbox, on any process', async (context) => {
  const { first, second } = await launchPair(context);
  const ada = await logIn(first, 'Ada');
  const bob = await logIn(first, 'Bob');
  await ada.client.call('whisper', { to: bob.user, text: 'private' });

  // Eve knows Bob's name and id, as everybody in a room does.
  const eve = await logIn(second, 'Bob', bob.user);
  await eve.client.login({ secret: bob.user, name: 'Bob', user: bob.user });
  await expect(historyOf(eve, 'inbox', bob.user)).rejects.toMatchObject({ code: -32607 });
  expect(await historyOf(eve, 'inbox', eve.user)).toEqual([]);

  const bobAgain = await logIn(second, 'Robert', bob.secret);
  const inbox = bobAgain.client.join('inbox', bob.user, { last: 1 });
  const [message] = await once(inbox, 'message');
  expect(message).toMatchObject({ user: ada.user, name: 'Ada', text: 'private' });

  const ending = once(inbox, 'close');
  await bobAgain.client.login({ secret: eve.secret, name: 'Eve' });
  expect((await ending)[0].code).toBe(-32607);
});

test('only its author deletes a message, on any process and any number of times', async (context) => {
  const { redis, first, second } = await launchPair(context);
  const [ada, bob] = [await logIn(first, 'Ada'), await logIn(second, 'Bob')];
  const adaAgain = await logIn(second, 'Ada', ada.secret);
  const remove = ({ client }, params) => client.call('delete', params);
  // A notice has no text.
  const NOTICE = undefined;
  const room = 'lobby';
  await ada.client.call('say', { room, text: 'oops' });
  const { id } = await lastOf(bob, 'room', room);
  await expect(remove(bob, { room, id, user: ada.user })).rejects.toThrow('only your own');
  await expect(remove(ada, { room })).rejects.toThrow('not the id of a message');

  // Of the two steps, only `erase` needs DEL, so this stops the deletion between them.
  await redis.call('acl', 'setuser', 'default', '-del');
  await expect(remove(ada, { room, id })).rejects.toMatchObject({ code: -32603 });
  await redis.call('acl', 'setuser', 'default', '+del');
  expect(await historyOf(bob, 'room', room)).toEqual(['oops', NOTICE]);
  for (const guest of [adaAgain, ada]) await remove(guest, { room, id });
  expect(await historyOf(bob, 'room', room)).toEqual([NOTICE]);

  await ada.client.call('whisper', { to: bob.user, text: 'psst' });
  const direct = await lastOf(bob, 'inbox', bob.user);
  await expect(remove(bob, { to: bob.user, id: direct.id })).rejects.toThrow('only your own');
  await remove(adaAgain, { to: bob.user, id: direct.id });
  for (const guest of [ada, bob])
    expect(await historyOf(guest, 'inbox', guest.user)).toEqual([NOTICE]);
});

test('two pages chat, keep markup as text, and mark what a restart lost', async (context) => {
  const chat = await launchExample(CHAT);
  const name = '<img src=x onerror=alert(1)>';
  const markup = '<script>alert(1)</script><i>hi</i> &amp;';
  const { page: ada, problems } = await visit(context, chat.page, 'Ada');
  const { page: bob } = await visit(context, chat.page, name);

  await textsOf(ada, '#members .name').toEqual(['Ada', name]);
  await submit(bob, '#text', markup);
  await textsOf(ada, '#log .text').toEqual([markup]);
  await textsOf(ada, '#log .byline .name').toEqual([name]);
  await ada.click('#members a[href]');
  await textsOf(ada, ':is(#title, #directs) .name').toEqual([name, name]);
  expect(await ada.locator('body :is(img, script, i)').count()).toBe(0);

  await submit(ada, '#room-name', 'Secret Plans');
  await textsOf(bob, '#members .name').toEqual([name]);
  await textsOf(bob, '#log .notice').toContainEqual(expect.stringMatching(/^Ada \w+ left$/));
  await submit(ada, '#text', 'before');
  await textsOf(ada, '#log .text').toEqual(['before']);
  await textsOf(bob, '#log .text').toEqual([markup]);
  await submit(bob, '#room-name', 'secret-plans');
  await textsOf(bob, '#log .text').toEqual(['before']);

  chat.child.kill('SIGKILL');
  await textsOf(ada, '#status').toEqual(['Reconnecting']);
  await submit(ada, '#text', 'while offline');
  await textsOf(ada, '#outbox .text').toEqual(['while offline']);
  await chat.exited;
  await launchExample(CHAT, chat.port);

  for (const page of [ada, bob]) {
    await textsOf(page, '#log .text').toEqual(['before', 'while offline']);
    await textsOf(page, '#log .gap').toContain(ROOM_GAP);
  }
  await textsOf(bob, '#log .byline .name').toEqual(['Ada', 'Ada']);
  await textsOf(ada, '#status, #outbox .text').toEqual(['Online']);
  expect(problems).toEqual([]);
}, 90_000);

test('pages on two processes miss and double nothing when a link is lost', async (context) => {
  const { redis, first, second } = await launchPair(context);
  const proxy = await startProxy(first.port);
  const { page: ada, problems } = await visit(context, `http://${proxy.address}`, 'Ada');
  const { page: bob } = await visit(context, second.page, 'Bob');
  await textsOf(bob, '#members .name').toEqual(expect.arrayContaining(['Ada', 'Bob']));

  // The first call reaches the server, but its answer is lost. The second is lost itself.
  proxy.deafen();
  await submit(ada, '#text', 'unanswered');
  await textsOf(bob, '#log .text').toEqual(['unanswered']);
  proxy.silence();
  await submit(ada, '#text', 'lost');
  await submit(bob, '#text', 'missed');
  await textsOf(bob, '#log .text').toEqual(['unanswered', 'missed']);
  await bob.click('#members a[href]');
  await textsOf(bob, '#title .name').toEqual(['Ada']);
  await submit(bob, '#text', 'psst');
  await textsOf(bob, '#log .text').toEqual(['psst']);
  await bob.click('a[href="#lobby"]');
  await textsOf(ada, '#outbox .text').toEqual(['unanswered', 'lost']);
  proxy.cut();

  const said = ['unanswered', 'missed', 'lost'];
  for (const page of [ada, bob]) await textsOf(page, '.text, .gap').toEqual(said);
  expect(await bob.locator('.notice', { hasText: 'left' }).count()).toBe(0);
  await textsOf(ada, '#directs :is(.name, .unread)').toEqual(['Bob', '1']);
  await ada.click('#directs a');
  await textsOf(ada, '#log .text').toEqual(['psst']);
  await submit(ada, '#text', 'yes?');
  await textsOf(bob, '#directs :is(.name, .unread)').toEqual(['Ada', '1']);
  await ada.reload();
  await textsOf(ada, '#log .text').toEqual(['psst', 'yes?']);

  await redis.call('flushall');
  await textsOf(bob, '#log .gap').toEqual([ROOM_GAP]);
  await textsOf(ada, '#log .gap').toEqual([INBOX_GAP]);
  await submit(bob, '#text', 'after');
  await textsOf(bob, '#log .text').toEqual([...said, 'after']);
  expect(problems).toEqual([]);
}, 90_000);
