// Skips the tests that cannot pass under Wine 8. Its two faults also show with `node:net` alone.
import { beforeEach } from 'vitest';

const SKIPS = [
  {
    reason: 'Wine reports a reset that comes between two reads as an orderly end',
    tests: [
      /^protocol\/server-handshake.* a reset before verifyClient/,
      /^server\/accepting.* a reset frees its place/,
      /^gateway\/raw.* a paused client that resets/,
      /^extensions\/messages.* as a server .* a plug-in that hangs .* by peer/,
      /^tls\/endings.* (reports a reset|closes on resetAndDestroy)/,
      /^transport\/tcp-socket.* resetAndDestroy\(\) resets/,
    ],
  },
  {
    reason: 'Wine cuts a pending write short when the peer half-closes',
    tests: [
      /^server\/accepting.* (the end waits behind a backlog|a peer that half-closes)/,
      /^transport\/backpressure.* a peer that has closed its side/,
    ],
  },
  {
    reason: 'Its outages are milliseconds apart, and under Wine they catch no message on its way',
    tests: [/^client\/outages.* RpcClient gets back in/],
  },
  {
    reason: 'Wine has no curl',
    tests: [/^gateway\/one-port.* six kinds of client/, /^rpc\/http.* curl makes a call/],
  },
  {
    reason: 'The root install has tsc only for Linux',
    tests: [/^rpc\/programs.* one interface types both ends/],
  },
];

beforeEach(({ task, skip }) => {
  const name = task.fullName.replace('test/', '');
  const found = SKIPS.find(({ tests }) => tests.some((pattern) => pattern.test(name)));
  if (found) skip(found.reason);
});
