import { expect, test } from 'vitest';
import { WebSocket as PeerClient } from 'ws';
import { closed, collectMessages } from '../support/events.mts';
import { rawUpgrade } from '../support/raw-peer.mts';
import { connect } from '../support/servers.mts';
import { launchExample, usePages } from './launch.mts';

const CHAT = 'chat/server.mjs';
const openPage = usePages();

async function joinAsPlainClient({ url }) {
  const client = await connect(url, {}, PeerClient);
  return { client, lines: collectMessages(client) };
}

async function submit(page, field, text) {
  await page.fill(field, text);
  await page.press(field, 'Enter');
}

function textsOf(page, selector) {
  return expect.poll(() => page.locator(selector).allTextContents(), { timeout: 15_000 });
}

test('plain clients chat in the lobby, and rooms keep them apart', async () => {
  const chat = await launchExample(CHAT);
  expect(await chat.lines.next()).toMatch(/Engine +(native|fallback)/);
  const first = await joinAsPlainClient(chat);
  const second = await joinAsPlainClient(chat);
  second.client.send('hello\n');
  second.client.send('/name Ada');
  second.client.send('/join games');
  second.client.send('elsewhere');
  const heard = ['Guest 2: hello', '* Guest 2 is now Ada'];
  expect(await second.lines.take(3)).toEqual([...heard, 'Ada: elsewhere']);

  first.client.send('alone');
  const expected = ['* Guest 2 joined', ...heard, '* Ada left', 'Guest 1: alone'];
  expect(await first.lines.take(5)).toEqual(expected);

  chat.child.kill('SIGINT');
  expect((await closed(first.client)).code).toBe(1001);
  expect(await chat.exited).toMatchObject({ code: 0, stderr: '' });
});

test('the chat answers mistakes, and refuses other sites, floods and huge messages', async () => {
  const chat = await launchExample(CHAT);
  const client = await connect(chat.url, { protocols: ['chat.json'] });
  const answers = collectMessages(client);
  const requests = [null, { type: 'say', text: 'no room' }, { type: 'enter', name: 'A', room: [] }];
  for (const request of ['{', ...requests.map((value) => JSON.stringify(value))]) {
    client.send(request);
    expect(JSON.parse(await answers.next()).type).toBe('mistake');
  }
  client.send('x'.repeat(10_000));
  expect((await closed(client)).code).toBe(1009);

  const flooder = await connect(chat.url);
  for (let count = 0; count < 500; count++) flooder.send('again');
  expect((await closed(flooder)).code).toBe(1008);
  expect((await rawUpgrade(chat.port, { Origin: 'https://other.example' })).status).toBe(403);
  expect((await fetch(`${chat.page}/..%2fserver.mjs`)).status).toBe(404);
});

test('two pages chat, keep markup as text, and outlive a restart', async (context) => {
  const chat = await launchExample(CHAT);
  const { page: ada, problems } = await openPage(context, chat.page);
  const { page: bob } = await openPage(context, chat.page);
  const name = '<img src=x onerror=alert(1)>';
  const markup = '<script>alert(1)</script><i>hi</i> &amp;';

  await submit(ada, '#name', 'Ada');
  await submit(bob, '#name', name);
  await textsOf(ada, '#members .name').toEqual(['Ada', name]);
  await submit(bob, '#text', markup);
  await textsOf(ada, '#log .text').toEqual([markup]);
  await textsOf(ada, '#log .name').toEqual([name]);
  expect(await ada.locator('body :is(img, script, i)').count()).toBe(0);

  await submit(ada, '#room-name', 'Secret Plans');
  await textsOf(bob, '#members .name').toEqual([name]);
  await submit(ada, '#text', 'before');
  await textsOf(ada, '#log .text').toEqual(['before']);
  await textsOf(bob, '#log .text').toEqual([markup]);
  await bob.click('a[href="#secret-plans"]');
  await textsOf(bob, '#log .text').toEqual(['before']);

  chat.child.kill('SIGKILL');
  await textsOf(ada, '#status').toEqual(['Reconnecting']);
  await submit(ada, '#text', 'while offline');
  await textsOf(ada, '#outbox .text').toEqual(['while offline']);
  await chat.exited;
  await launchExample(CHAT, chat.port);

  for (const page of [ada, bob])
    await textsOf(page, '#log .text').toEqual(['before', 'while offline']);
  await textsOf(bob, '#log .name').toEqual(['Ada', 'Ada']);
  await textsOf(ada, '#status, #outbox .text').toEqual(['Online']);
  expect(problems).toEqual([]);
}, 90_000);
