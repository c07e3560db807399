import { afterAll, onTestFinished } from 'vitest';
import { startScript } from '../support/child.mts';
import { launchChromium, requireChromium } from '../support/chromium.mts';

/** Runs a file of examples/, and resolves when it has printed its WebSocket address. */
export async function launchExample(path, port = 0, settings = {}) {
  const env = { PORT: `${port}`, HOST: undefined, REDIS_URL: undefined, ...settings };
  // A process that the example forks must not inherit the flags that go with `-e`.
  const source = `process.execArgv = []; await import('./examples/${path}');`;
  const script = startScript(source, { env });
  let url = null;
  while (!url) url = /ws:\/\/\S+/.exec(await script.lines.next())?.[0];
  return { ...script, url, port: Number(new URL(url).port), page: url.replace('ws', 'http') };
}

/** Gives the calling file one browser, and a function that opens a page in it. */
export function usePages() {
  let launching = null;
  afterAll(async () => (await launching)?.close());

  /** `problems` collects the page's uncaught errors. */
  return async function openPage(context, address, options = {}) {
    requireChromium(context);
    launching ??= launchChromium();
    const page = await (await launching).newPage(options);
    onTestFinished(() => page.close());
    const problems = [];
    page.on('pageerror', (error) => problems.push(error.message));
    await page.goto(address);
    return { page, problems };
  };
}
