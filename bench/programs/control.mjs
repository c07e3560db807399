// How a measured program talks to the harness: settings in its first argument, lines of JSON on
// its standard output, and the end of its standard input as the signal to exit.

import { readlinkSync } from 'node:fs';
import { createRequire } from 'node:module';
import { setImmediate as nextTurn } from 'node:timers/promises';

/** `{ app, compress, takeover, tls: { keyFile, certFile }, ... }` */
export const settings = JSON.parse(process.argv[2]);

export const HOST = '127.0.0.1';

/** For payload and backpressure limits: high enough that no library drops anything. */
export const LIMIT = 256 * 1024 * 1024;

/** An entry point of fleetws: this checkout's, or that of a commit given with --against. */
export function loadFleetws(entry = 'index') {
  return createRequire(import.meta.url)(`${settings.checkout ?? '../..'}/dist/${entry}.js`);
}

/** What a chat server does to each message, at the least. */
export function rewriteJson(text) {
  return JSON.stringify(JSON.parse(text));
}

export function tell(message) {
  console.log(JSON.stringify(message));
}

export function announce(port) {
  // The generator takes the main thread's clock for that of the event loop.
  if (!readlinkSync('/proc/thread-self').endsWith(`/${process.pid}`)) {
    throw new Error('The event loop does not run on the main thread');
  }
  tell({ port, pid: process.pid });
}

// Unlike gc(), the inspector's collection also shrinks V8's young generation, as some seconds of
// idleness would. Those 32 MB would otherwise be counted as the cost of connections.
async function collectGarbage() {
  if (globalThis.Bun) return globalThis.Bun.gc(true);
  const { Session } = await import('node:inspector/promises');
  const session = new Session();
  session.connect();
  await session.post('HeapProfiler.collectGarbage');
  await nextTurn(); // Leave the inspector's own callback before disconnecting.
  session.disconnect();
}

// Unless the program says otherwise, a request is for the resident set after a full collection.
let answer = async () => {
  await collectGarbage();
  return { rss: process.memoryUsage.rss() };
};

export function onRequest(handler) {
  answer = handler;
}

// A request starts a timer of 1 ms, and the next is answered with the longest gap between its calls.
// That takes in whatever keeps the loop from it, and up to 1 ms in which the loop was free.
function watchForStalls() {
  let last = performance.now();
  let longest = 0;
  function check() {
    const now = performance.now();
    longest = Math.max(longest, now - last);
    last = now;
  }
  const timer = setInterval(check, 1);
  onRequest(() => {
    check();
    clearInterval(timer);
    onRequest(watchForStalls);
    return { stall: longest * 1e3 };
  });
  return { watching: true };
}

if (settings.watchesStalls) onRequest(watchForStalls);

process.stdin.on('data', async (line) => tell(await answer(String(line))));
process.stdin.on('end', () => process.exit());
