import { afterAll, beforeAll, expect } from 'vitest';
import { chromiumPath, launchChromium, requireChromium } from '../support/chromium.mts';
import { digest } from '../support/data.mts';
import { expectedVisit, MESSAGES, REPLIES, startGreeter } from './setups.mts';

/** Runs in the page: sends `messages`, and closes after `count` replies. */
function converse({ url, messages, count }) {
  const socket = new WebSocket(url, 'chat');
  const replies = [];
  socket.binaryType = 'arraybuffer';
  socket.onopen = () => {
    for (const message of messages) socket.send(message);
  };
  socket.onmessage = ({ data }) => {
    replies.push(typeof data === 'string' ? data : new Uint8Array(data));
    if (replies.length === count) socket.close(4000, 'done');
  };
  return new Promise((resolve) => {
    socket.onclose = ({ code, reason, wasClean }) => {
      resolve({ replies, ending: [code, reason, wasClean] });
    };
  });
}

/** Gives the calling file a browser, and a function that has it talk to a greeter. */
export function useBrowserVisits() {
  let browser = null;
  let page = null;

  beforeAll(async () => {
    if (!chromiumPath) return;
    browser = await launchChromium();
    page = await browser.newPage({ ignoreHTTPSErrors: true });
  });

  afterAll(() => browser?.close());

  return async (context, setup, options = {}) => {
    requireChromium(context);
    const { url, visit } = await startGreeter(setup, {
      ...options,
      onRequest(_request, response) {
        response.setHeader('Content-Type', 'text/html').end('<!doctype html>');
      },
    });
    await page.goto(url.replace('ws', 'http'));

    const messages = MESSAGES.map((data) =>
      typeof data === 'string' ? data : new Uint8Array(data),
    );
    const { replies, ending } = await page.evaluate(converse, {
      url,
      messages,
      count: REPLIES.length,
    });
    expect(replies.map(digest)).toEqual(REPLIES);
    expect(ending).toEqual([4000, 'done', true]);
    expect(await visit).toEqual(expectedVisit(setup));
  };
}
