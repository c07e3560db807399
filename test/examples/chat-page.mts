// Using the chat's page as a person does.
import { expect } from 'vitest';

export const CHAT = 'chat/server.mjs';
export const ROOM_GAP = 'Some messages may be missing here.';
export const INBOX_GAP = 'Some direct messages may be missing.';

export async function submit(page, field, text) {
  await page.fill(field, text);
  await page.press(field, 'Enter');
}

export function textsOf(page, selector) {
  return expect.poll(() => page.locator(selector).allTextContents(), { timeout: 20_000 });
}

/** Collects the text of the page's frames, on the connections that it opens from now on. */
export function recordFrames(page) {
  const frames = { sent: [], received: [] };
  page.on('websocket', (socket) => {
    socket.on('framesent', ({ payload }) => frames.sent.push(`${payload}`));
    socket.on('framereceived', ({ payload }) => frames.received.push(`${payload}`));
  });
  return frames;
}

/** Gives a function that opens the page with `openPage`, and takes a name there. */
export function visitor(openPage) {
  return async function visit(context, address, name, options = {}) {
    const opened = await openPage(context, address, options);
    await opened.page.waitForSelector('#members .name');
    await submit(opened.page, '#name', name);
    await textsOf(opened.page, '#members a:not([href]) .name').toEqual([name]);
    return opened;
  };
}
