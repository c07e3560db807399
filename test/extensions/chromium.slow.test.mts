import deflate from 'permessage-deflate';
import { test } from 'vitest';
import { useBrowserVisits } from '../peers/browser-visit.mts';

const expectVisit = useBrowserVisits();

test.for([false, true])(
  'Chromium talks to the permessage-deflate plug-in, TLS: %s',
  (secure, context) =>
    expectVisit(
      context,
      { secure, compressed: true },
      { perMessageDeflate: false, extensions: [deflate] },
    ),
);
