import puppeteer from 'puppeteer-core';
import { expect, onTestFinished, test } from 'vitest';
import { CHROMIUM_FLAGS, chromiumPath, requireChromium } from '../support/chromium.mts';
import { digest, KiB } from '../support/data.mts';
import { watchTraffic } from './traffic.mts';

test('puppeteer drives Chromium', { timeout: 60_000 }, async (context) => {
  requireChromium(context);
  const traffic = watchTraffic();
  const asRoot = process.getuid?.() === 0 ? ['--no-sandbox'] : [];
  const browser = await puppeteer.launch({
    executablePath: chromiumPath,
    protocolTimeout: 30_000,
    args: [...CHROMIUM_FLAGS, ...asRoot],
  });
  onTestFinished(() => browser.close());

  const page = await browser.newPage();
  await page.setContent(`<button onclick="this.textContent = 'geklickt ✓'">Click</button>`);
  await page.click('button');
  expect(await page.$eval('button', (button) => button.textContent)).toBe('geklickt ✓');

  const large = 'ab'.repeat(300 * KiB);
  const upper = await page.evaluate((text) => text.toUpperCase(), large);
  expect(digest(upper)).toBe(digest(large.toUpperCase()));
  expect(traffic.toClient()).toContain('geklickt');
});
