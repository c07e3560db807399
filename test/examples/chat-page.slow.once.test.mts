import { expect, test } from 'vitest';
import { startProxy } from '../client/proxy.mts';
import { lastOf, logIn } from './chat-client.mts';
import { CHAT, INBOX_GAP, ROOM_GAP, recordFrames, submit, textsOf, visitor } from './chat-page.mts';
import { launchExample, usePages } from './launch.mts';

const PHONE = { viewport: { width: 390, height: 740 } };
const TOUCH = { ...PHONE, hasTouch: true, isMobile: true };
const openPage = usePages();
const visit = visitor(openPage);

async function open(page, link, title) {
  await page.click(link);
  await textsOf(page, '#title .name').toEqual([title]);
}

const overflowOf = (page) =>
  page.$$eval('html, header, #scroller, #typing', (nodes) =>
    Math.max(...nodes.map((node) => node.scrollWidth - node.clientWidth)),
  );

test('drafts and unsent messages stay with their conversation, and outlast a reload', async (context) => {
  const chat = await launchExample(CHAT);
  const proxy = await startProxy(chat.port);
  const { page: ada, problems } = await visit(context, `http://${proxy.address}`, 'Ada');
  const { page: bob } = await visit(context, chat.page, 'Bob');
  await open(ada, '#members a:has-text("Bob")', 'Bob');
  await ada.fill('#text', 'half a secret');
  await open(ada, 'a[href="#lobby"]', 'lobby');
  expect(await ada.inputValue('#text')).toBe('');
  await ada.press('#text', 'Enter');
  await ada.fill('#text', 'for all');
  await open(ada, '#directs a', 'Bob');
  expect(await ada.inputValue('#text')).toBe('half a secret');

  // The first reaches the server, but its answer is lost. The second is lost itself.
  proxy.deafen();
  await ada.press('#text', 'Enter');
  await textsOf(bob, '#directs .unread').toEqual(['1']);
  proxy.silence();
  await submit(ada, '#text', 'the rest');
  await textsOf(ada, '#outbox .text').toEqual(['half a secret', 'the rest']);
  await open(ada, 'a[href="#lobby"]', 'lobby');
  expect(await ada.locator('.text').count()).toBe(0);

  const dialogs = [];
  ada.on('dialog', (dialog) => dialogs.push(dialog.type()) && dialog.accept());
  await ada.goto('about:blank');
  proxy.cut();
  await ada.goBack();
  await textsOf(bob, '#directs .unread').toEqual(['2']);
  expect(await ada.inputValue('#text')).toBe('for all');
  await open(ada, '#directs a', 'Bob');
  await open(bob, '#directs a', 'Ada');
  for (const page of [ada, bob])
    await textsOf(page, '.text').toEqual(['half a secret', 'the rest']);
  expect([dialogs, problems]).toEqual([['beforeunload'], []]);

  // What was read is not unread again after a reload.
  await open(bob, 'a[href="#lobby"]', 'lobby');
  await bob.reload();
  await submit(ada, '#text', 'one more');
  await textsOf(bob, '#directs .unread').toEqual(['1']);
  expect(await bob.locator('.text').count()).toBe(0);
}, 90_000);

test('any script and any length fit a phone, and what is refused says why', async (context) => {
  const chat = await launchExample(CHAT);
  const long = 'W'.repeat(32);
  const { page, problems } = await visit(context, chat.page, 'דנה!', PHONE);
  await visit(context, chat.page, long);
  const directionOf = (selector) =>
    page.locator(selector).evaluate((node) => getComputedStyle(node).direction);

  await page.fill('#room-name', 'חדר');
  await page.fill('#text', 'אני אוהב JavaScript מאוד!');
  for (const field of ['#text', '#name', '#room-name'])
    expect(await directionOf(field)).toBe('rtl');
  await page.press('#text', 'Enter');
  for (const part of ['#log .text', '#log .byline .name'])
    expect(await directionOf(part)).toBe('rtl');

  await open(page, `#members a:has-text("${long}")`, long);
  expect(await overflowOf(page)).toBe(0);
  await submit(page, '#room-name', 'w'.repeat(24));
  await textsOf(page, '#title .name').toEqual(['w'.repeat(24)]);
  expect(await overflowOf(page)).toBe(0);

  await submit(page, '#room-name', '日本語');
  await textsOf(page, '#title .name').toEqual(['日本語']);
  await page.keyboard.insertText('x'.repeat(1203));
  await page.press('#text', 'Enter');
  expect(await page.textContent('#problem')).toMatch(/1000 .* 1203/);
  expect(await page.inputValue('#text')).toHaveLength(1203);
  await submit(page, '#text', '😀'.repeat(1000));
  await textsOf(page, '#log .text').toEqual(['😀'.repeat(1000)]);
  expect(await page.textContent('#problem')).toBe('');
  await page.reload();
  await textsOf(page, '#title .name, #log .text').toEqual(['日本語', '😀'.repeat(1000)]);

  for (const [field, text, reason] of [
    ['#room-name', 'c++', /^A room is named/],
    ['#name', `${long}W`, /32 .* 33/],
    ['#room-name', 'w'.repeat(25), /^A room is named/],
  ]) {
    await submit(page, field, text);
    expect(await page.textContent('#problem')).toMatch(reason);
  }
  expect(problems).toEqual([]);
}, 90_000);

test('a restart tells only of who has really left, and namesakes differ', async (context) => {
  const chat = await launchExample(CHAT);
  const pages = [];
  for (const name of ['Eve', 'Bob', 'Bob', 'Ada'])
    pages.push((await visit(context, chat.page, name)).page);
  const [eve, firstBob, secondBob, ada] = pages;
  for (const page of [firstBob, secondBob]) await submit(page, '#text', 'It is me');
  await textsOf(ada, '#log .text').toHaveLength(2);
  for (const selector of ['#members a:has-text("Bob") .tag', '#log .byline .tag'])
    expect(new Set(await ada.locator(selector).allTextContents()).size).toBe(2);
  await open(ada, '#members a:has-text("Eve")', 'Eve');
  await submit(ada, '#text', 'Hello');
  await textsOf(ada, '#log .text').toEqual(['Hello']);
  expect(await ada.isVisible('#absence')).toBe(false);
  const before = await secondBob.locator('.notice').allTextContents();

  chat.child.kill('SIGINT');
  await Promise.all([chat.exited, eve.close()]);
  await launchExample(CHAT, chat.port);

  // Eve's notice is the last to be due.
  const eveLeft = expect.stringMatching(/^Eve \w+ left$/);
  await textsOf(secondBob, '.notice').toEqual([...before, eveLeft]);
  await textsOf(secondBob, '.gap').toEqual([ROOM_GAP]);
  await textsOf(ada, '.gap').toEqual([INBOX_GAP]);
  await textsOf(ada, '#absence:visible').toEqual([expect.stringContaining('has left')]);
  await open(ada, 'a[href="#lobby"]', 'lobby');
  await textsOf(ada, '.notice:has-text("joined"), .notice:has-text("left")').toEqual([eveLeft]);
  expect(await ada.isVisible('#absence')).toBe(false);
}, 90_000);

test('typing is shown until it expires or its message comes, and is sent sparingly', async (context) => {
  const chat = await launchExample(CHAT);
  const proxy = await startProxy(chat.port);
  const { page, problems } = await openPage(context, 'about:blank', PHONE);
  const frames = recordFrames(page);
  const signs = () => frames.sent.filter((frame) => frame.includes('"typing"'));
  // The page's time passes only when the test says so.
  await page.clock.install({ time: 0 });
  await page.clock.pauseAt(Date.now());
  await page.goto(`http://${proxy.address}`);
  await page.waitForSelector('#members .name');

  await page.locator('#text').pressSequentially('Hello');
  await page.clock.runFor(2000);
  await page.locator('#text').pressSequentially(' all');
  const ownSigns = () => frames.received.filter((frame) => frame.includes('"typing":true'));
  await expect.poll(ownSigns).toHaveLength(2);

  const [markup, long] = ['<i>Bob</i>', 'W'.repeat(32)];
  const guests = await Promise.all(['Ada', markup, long, 'Dan'].map((name) => logIn(chat, name)));
  const [ada, bob, third, fourth] = guests.map(({ client }) => client);
  const room = 'lobby';
  await ada.join('guests', 'all').ready;
  for (const [client, shown] of [
    [ada, 'Ada is typing…'],
    [bob, `Ada and ${markup} are typing…`],
    [third, `Ada, ${markup} and ${long} are typing…`],
    [fourth, 'Several people are typing…'],
  ]) {
    client.join('room', room);
    await client.call('typing', { room });
    await textsOf(page, '#typing').toEqual([shown]);
    expect(await overflowOf(page)).toBe(0);
  }
  await page.clock.runFor(3000);
  await bob.call('typing', { room });
  await ada.call('say', { room, text: 'Hi' });
  await textsOf(page, '#typing').toEqual([`${markup}, ${long} and Dan are typing…`]);
  await page.clock.runFor(2000);
  await textsOf(page, '#typing').toEqual([`${markup} is typing…`]);

  await open(page, '#members a:has-text("Ada")', 'Ada');
  expect(await page.textContent('#typing')).toBe('');
  await page.fill('#text', 'psst');
  await expect.poll(() => signs().at(-1)).toContain(guests[0].user);
  const { user: to } = JSON.parse(ownSigns()[0]).params.data;
  await ada.call('typing', { to });
  await textsOf(page, '#typing').toEqual(['Ada is typing…']);
  await ada.call('whisper', { to, text: 'Yes?' });
  await textsOf(page, '#log .text, #typing').toEqual(['Yes?', '']);

  await page.clock.runFor(2000);
  proxy.cut();
  await textsOf(page, '#status').toEqual(['Reconnecting']);
  await submit(page, '#text', 'offline');
  await page.clock.resume();
  await textsOf(page, '#log .text').toEqual(['Yes?', 'offline']);
  expect([signs().length, problems]).toEqual([3, []]);
}, 90_000);

test('a deleted message goes for all, and a newcomer never gets its text', async (context) => {
  const chat = await launchExample(CHAT);
  const [adaLink, bobLink] = [await startProxy(chat.port), await startProxy(chat.port)];
  const { page: ada, problems } = await visit(context, `http://${adaLink.address}`, 'Ada', TOUCH);
  const { page: bob } = await openPage(context, `http://${bobLink.address}`);
  ada.on('dialog', (dialog) => dialog.accept());
  const control = (text) => ada.getByRole('button', { name: `Delete message: ${text}` });
  const [hebrew, typo, kept] = ['זה סוד גדול '.repeat(6).trim(), '<i>typo</i>', 'kept'];
  for (const text of [hebrew, typo, kept]) await submit(ada, '#text', text);
  await textsOf(bob, '#log .text').toEqual([hebrew, typo, kept]);
  expect([await bob.locator('.delete').count(), await overflowOf(ada)]).toEqual([0, 0]);

  await control(hebrew).tap();
  await textsOf(bob, '#log :is(.text, .byline .name):visible').toEqual(['Ada', typo, kept]);

  // Bob is away, and Ada's call is lost. She leaves the page, and comes back.
  for (const link of [adaLink, bobLink]) link.silence();
  await control(typo).press('Enter');
  await textsOf(ada, '.deleting .text').toEqual([typo]);
  await ada.goto('about:blank');
  adaLink.cut();
  await ada.goBack();
  await textsOf(ada, '#log .text').toEqual([kept]);
  expect(await bob.locator('#log .text').count()).toBe(2);
  bobLink.cut();
  await textsOf(bob, '#log :is(.text, .gap)').toEqual([kept]);

  const frames = recordFrames(bob);
  await bob.reload();
  await textsOf(bob, '#log .text').toEqual([kept]);
  expect(frames.received.join()).toContain(kept);
  expect(frames.received.join()).not.toMatch(/סוד|typo/);

  const eve = await logIn(chat, 'Eve');
  const { user: to } = await lastOf(eve, 'room', 'lobby');
  for (const text of ['one', 'two']) await eve.client.call('whisper', { to, text });
  await textsOf(ada, '#directs .unread').toEqual(['2']);
  await eve.client.call('delete', { to, id: (await lastOf(eve, 'inbox', eve.user)).id });
  await textsOf(ada, '#directs .unread').toEqual(['1']);

  const flood = () => eve.client.call('say', { room: 'lobby', text: 'more' });
  for (let batch = 0; batch < 4; batch++)
    await Promise.all(eve.client.batch(() => Array.from({ length: 50 }, flood)));
  await control(kept).press('Enter');
  await textsOf(ada, '#problem').toEqual([expect.stringContaining('no longer in the history')]);
  expect(await ada.locator('.deleting').count()).toBe(0);

  await open(ada, '#directs a', 'Eve');
  await submit(ada, '#text', 'three');
  await control('three').press('Enter');
  await textsOf(ada, '#log .text').toEqual(['one']);
  expect([await ada.locator('#text:focus').count(), problems]).toEqual([1, []]);
}, 90_000);
