// What is published, by which servers, and into which links.

const SLOW = 50_000;

/** `keyOf` gives the key of the nth message. */
const SNAPSHOTS = { perSecond: 60, size: 1500, keyOf: () => 0 };

/** Every fifth quote is for the busy symbol, and the other 4,999 take turns. */
const QUOTES = {
  perSecond: 5000,
  size: 100,
  keyOf: (n) => (n % 5 === 0 ? 0 : 1 + ((n - Math.ceil(n / 5)) % 4999)),
};

/** `laterRate` holds from the middle of the run. Whatever `stalls` does so up to the middle. */
const FOR_ALL = [
  { title: '50 KB/s', rate: SLOW },
  { title: '50 KB/s, nginx', rate: SLOW, proxy: 'nginx' },
  { title: '50 KB/s, HAProxy', rate: SLOW, proxy: 'HAProxy' },
  { title: 'fast, 200 ms', roundTrip: 200 },
];

const FOR_FLEETWS = [
  ...FOR_ALL,
  { title: 'fast, 200 to 260 ms', roundTrip: 200, jitter: 60 },
  { title: 'fast, 200 to 350 ms', roundTrip: 200, jitter: 150 },
  { title: '50 KB/s, 200 ms', rate: SLOW, roundTrip: 200 },
  { title: '50 KB/s, 200 to 260 ms', rate: SLOW, roundTrip: 200, jitter: 60 },
  { title: '50 KB/s, 600 ms', rate: SLOW, roundTrip: 600 },
  { title: 'fast, then 50 KB/s', laterRate: SLOW },
  { title: '50 KB/s, then fast', rate: SLOW, laterRate: Infinity },
];

const FOR_MARKET = [
  { title: 'market, fast, reader stalls', stalls: 'reader' },
  { title: 'market, 1 MB/s, 50 ms, link stalls', stalls: 'link', rate: 1e6, roundTrip: 50 },
];

const server = (label, subject, app, links, feed = SNAPSHOTS) => ({
  label,
  subject,
  app,
  links,
  feed,
});

export const SERVERS = [
  server('fleetws, latest', 'latest', 'publish', FOR_FLEETWS),
  server('fleetws', 'native', 'publish', FOR_FLEETWS),
  ...Object.entries({ ws: 'ws', uws: 'uWebSockets.js', bun: 'Bun' }).flatMap(([name, label]) => [
    server(label, name, 'publish', FOR_ALL),
    server(`${label}, skipping`, name, 'skip', FOR_ALL),
  ]),
  server('fleetws, latest', 'latest', 'market', FOR_MARKET, QUOTES),
  server('fleetws', 'native', 'market', FOR_MARKET, QUOTES),
];
