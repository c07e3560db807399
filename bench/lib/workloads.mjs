const KiB = 1024;
const MiB = 1024 * KiB;

/** The figures that ratios compare. A workload names one, which may have others `beside` it. */
export const METRICS = {
  perLoopSecond: {
    label: "messages per second of the loop's CPU",
    head: 'loop',
    beside: ['perCpuSecond'],
  },
  perCpuSecond: { label: 'messages per CPU second', head: 'all CPU' },
  ticksPerSecond: {
    label: 'ticks a second',
    head: 'ticks',
    beside: ['perLoopSecond', 'perCpuSecond'],
  },
  stall: {
    label: 'longest stall',
    head: 'stall',
    lowerIsBetter: true,
    beside: ['slowest', 'perLoopSecond', 'perCpuSecond'],
  },
  slowest: { label: 'time until the last client has it', head: 'last client', lowerIsBetter: true },
  elapsed: { label: 'time until all are in', head: 'time', lowerIsBetter: true },
  bytesPerConnection: { label: 'memory per connection', head: 'memory', lowerIsBetter: true },
  players: { label: 'most players', head: 'players' },
};

export const figuresToCompare = (metric) => [metric, ...(METRICS[metric].beside ?? [])];

const SMALL = { connections: 200, content: 'binary', size: 64, burst: 1 };
const COMPRESSED_JSON = { content: 'json', size: KiB, compress: true };

// Where the compiler is still at work after the usual warm-up. A second start would cost too much.
const SLOW_TO_WARM = { warmupStretch: 3, starts: 1 };
// Opening and closing runs far more code than a message does, and runs it less often.
const SLOWEST_TO_WARM = { warmupStretch: 6, starts: 1 };

const echo = (title, load, rest) => ({
  title,
  app: 'echo',
  trial: 'throughput',
  metric: 'perLoopSecond',
  rounds: 48,
  starts: 2,
  load: { scenario: 'echo', ...SMALL, ...load },
  ...rest,
});

const broadcast = (title, load, rest) =>
  echo(
    title,
    { scenario: 'broadcast', connections: 1000, size: 128, ...load },
    { app: 'broadcast', ...rest },
  );

// A wake-up runs less code than a busy second does, so the compiler needs longer to see it all.
const steady = (title, load, rest) =>
  echo(
    title,
    { scenario: 'paced', connections: 1000, rate: 15_000, ...load },
    { warmupStretch: 2, ...rest },
  );

// Four messages to a slice, at even gaps so that no server can merge two into one write.
const fanOut = (title, app, load, rest) =>
  broadcast(
    title,
    { scenario: 'paced-broadcast', connections: 2000, size: 200, rate: 20, even: true, ...load },
    { app, stretch: 4, rounds: 18, ...SLOW_TO_WARM, ...rest },
  );

const CHAT = { content: 'chat', size: 200 };
const VISIT = { scenario: 'churn', connections: 50, browser: true, echoes: true };
const TLS = { tls: true };
const AS_CLIENT = { trial: 'client', libraries: ['fleetws', 'ws'] };
const ALSO_ATTACHED = { extraSubjects: ['attached'] };
const MEMORY = { trial: 'memory', metric: 'bytesPerConnection', rounds: 1, ...ALSO_ATTACHED };
const BATCHED = { batched: true };
const TAKEOVER = { connections: 100, content: 'json', compress: true, takeover: true };
const SOCKET_IO = { socketIo: true, content: 'socket.io', size: 200 };
const ON_SOCKET_IO = { program: 'socket.io', libraries: ['fleetws', 'ws'], ...SLOW_TO_WARM };

const feed = (perWrite) =>
  echo(
    `wss:// client: receive 200 B messages, ${perWrite} to a write`,
    { ...TLS, connections: 1, size: 200 },
    { ...AS_CLIENT, app: 'feed', server: { perWrite } },
  );

/** A report gives these their full time. The rest get one start, and this share of the rounds. */
export const HEADLINES = {
  names: [
    'publish-2k',
    'tls-publish-2k',
    'send-2k',
    'echo-1k',
    'tls-1k',
    'json-1k',
    'tick',
    'broadcast-10k',
    'steady',
    'steady-5k',
    'steady-30k',
  ],
  shareOfOthers: 1 / 3,
};

/** The offered loads that CPU and latency are drawn against, besides that of `steady`. */
const CURVE_RATES = [5000, 30_000, 50_000];

/**
 * `app` is what the server does, `server` holds options for fleetws, `load` the generator's
 * arguments, and `trial` names the procedure in slices.mjs or trials.mjs. `stretch` lengthens
 * warm-up and slices where messages are few or slow.
 */
export const WORKLOADS = {
  'publish-2k': fanOut('publish 200 B to a room of 2,000', 'publish'),
  'tls-publish-2k': fanOut('wss:// publish 200 B to a room of 2,000', 'publish', TLS, {
    rounds: 12,
  }),
  'send-2k': fanOut('send 200 B to each of 2,000', 'send'),
  // With `latest`, pings fall to two a second within the warm-up. A server that was frozen sends one
  // at once, so only slices of a multiple of half a second have the share of an unbroken run.
  snapshots: fanOut(
    'publish 1,500 B to 500 players at 60 Hz',
    'publish',
    { connections: 500, size: 1500, rate: 60 },
    {
      stretch: 10,
      warmupStretch: 10,
      rounds: 12,
      libraries: ['fleetws'],
      extraSubjects: ['latest'],
      optIn: true,
    },
  ),
  'echo-1k': echo('echo 64 B, 1,000 connections', { connections: 1000 }),
  'tls-1k': echo(
    'wss:// echo 64 B, 1,000 connections',
    { connections: 1000, ...TLS },
    { rounds: 32 },
  ),
  'json-1k': echo(
    '200 B of JSON, parsed and written, 1,000 connections',
    { connections: 1000, ...CHAT },
    { app: 'json' },
  ),
  // A slice lasts as long as its burst of snapshots, each of which gets a tick.
  tick: broadcast(
    '16 ms of logic, then 200 B to each of 3,000',
    { scenario: 'ticks', connections: 3000, size: 200, burst: 10 },
    {
      app: 'tick',
      trial: 'ticks',
      metric: 'ticksPerSecond',
      logicMillis: 16,
      rounds: 10,
      starts: 1,
    },
  ),
  // A slice outlasts its broadcast, so that work which a server puts off is seen too.
  'broadcast-10k': broadcast(
    'publish 200 B once to 10,000',
    { scenario: 'single-broadcast', connections: 10_000, size: 200 },
    {
      app: 'publish',
      trial: 'stalls',
      metric: 'stall',
      stretch: 4,
      warmupStretch: 1,
      rounds: 16,
      starts: 1,
    },
  ),
  steady: steady('echo 64 B, 1,000 connections', {}, { curve: true, extraSubjects: ['fallback'] }),
  'steady-json': steady('200 B of JSON, parsed and written', CHAT, { app: 'json' }),
  window: steady('echo 64 B, batchWindow: 1', {}, { server: { batchWindow: 1 } }),
  'window-json': steady('200 B of JSON, batchWindow: 1', CHAT, {
    app: 'json',
    server: { batchWindow: 1 },
  }),
  'window-room': broadcast(
    '200 B to a room of 200, batchWindow: 10',
    { scenario: 'paced-broadcast', connections: 200, rate: 300, ...CHAT },
    { server: { batchWindow: 10 }, warmupStretch: 2 },
  ),
  'socket.io': steady('socket.io: echo 200 B', SOCKET_IO, ON_SOCKET_IO),
  'socket.io-room': broadcast(
    'socket.io: emit 200 B to a room of 200',
    { scenario: 'paced-broadcast', connections: 200, rate: 300, ...SOCKET_IO },
    ON_SOCKET_IO,
  ),
  single: echo('one connection, one message at a time', { connections: 1 }, SLOW_TO_WARM),
  echo: echo('echo 64 B, 200 connections', {}, { extraSubjects: ['attached', 'fallback'] }),
  'echo-batched': echo('echo 64 B, 200 connections', BATCHED),
  pipelined: echo('echo 64 B, 16 in flight each', { burst: 16, ...BATCHED }),
  text: echo('echo 16 KiB mixed-script text, 100 connections', {
    connections: 100,
    content: 'text',
    size: 16 * KiB,
    ...BATCHED,
  }),
  'takeover-200': echo('echo 200 B of JSON, context takeover', { ...TAKEOVER, size: 200 }),
  'takeover-2k': echo('echo 2 KiB of JSON, context takeover', { ...TAKEOVER, size: 2 * KiB }),
  'takeover-state': echo('echo 2 KiB of game state, context takeover', {
    ...TAKEOVER,
    content: 'state',
    size: 2 * KiB,
  }),
  large: echo('echo 3 MiB, 4 connections', { connections: 4, size: 3 * MiB }),
  deflate: echo('echo 1 KiB JSON, compressed, 100 connections', {
    connections: 100,
    ...COMPRESSED_JSON,
  }),
  broadcast: broadcast('broadcast 128 B to 1,000', {}, { extraSubjects: ['room', 'fallback'] }),
  'broadcast-batched': broadcast('broadcast 128 B to 1,000', BATCHED),
  'broadcast-burst': broadcast('broadcast 128 B to 1,000, 16 at a time', { burst: 16, ...BATCHED }),
  'broadcast-deflate': broadcast(
    'broadcast 1 KiB JSON to 1,000, compressed',
    { ...COMPRESSED_JSON, ...BATCHED },
    SLOW_TO_WARM,
  ),
  tls: echo('wss:// echo 64 B, 200 connections', TLS, ALSO_ATTACHED),
  'tls-batched': echo('wss:// echo 64 B, 200 connections', { ...TLS, ...BATCHED }),
  'tls-broadcast': broadcast('wss:// broadcast 128 B to 1,000', TLS),
  'tls-16k': echo(
    'wss:// echo 16 KiB, 100 connections',
    {
      ...TLS,
      connections: 100,
      size: 16 * KiB,
    },
    ALSO_ATTACHED,
  ),
  'tls-client': echo('wss:// client: echo 64 B, 200 connections', TLS, AS_CLIENT),
  'tls-client-feed': feed(500),
  'tls-client-trickle': feed(10),
  'tls-handshake': echo(
    'wss:// open and close a connection',
    { ...TLS, scenario: 'churn', connections: 20 },
    { ...SLOW_TO_WARM, ...ALSO_ATTACHED },
  ),
  'tls-memory': echo(
    'wss:// 1,000 idle connections',
    { ...TLS, connections: 1000, idle: true },
    MEMORY,
  ),
  client: echo('client: echo 64 B, 200 connections', {}, AS_CLIENT),
  rpc: echo(
    'JSON-RPC calls, 200 connections',
    { content: 'calls', ...BATCHED },
    {
      app: 'rpc',
      libraries: ['fleetws', 'rpc-websockets'],
      extraSubjects: ['rpc-websockets'],
      ...SLOW_TO_WARM,
    },
  ),
  handshake: echo('open, echo once, close', VISIT, {
    ...SLOWEST_TO_WARM,
    extraSubjects: ['attached', 'attached-fallback'],
  }),
  'handshake-reset': echo('open, echo once, reset', { ...VISIT, resets: true }, SLOWEST_TO_WARM),
  'handshake-auth': echo('open with origins and authenticate, echo once, close', VISIT, {
    ...SLOWEST_TO_WARM,
    server: { authenticates: true },
    libraries: ['fleetws', 'ws'],
  }),
  storm: steady(
    '15,000 connect while 200 echo',
    { scenario: 'storm', connections: 200, rate: 2000, crowd: 15_000, warmup: 0.5, browser: true },
    { trial: 'whole', metric: 'elapsed', rounds: 2 },
  ),
  memory: echo('15,000 idle connections', { connections: 15_000, idle: true }, MEMORY),

  ...Object.fromEntries(
    CURVE_RATES.map((rate) => [
      `steady-${rate / 1000}k`,
      steady('echo 64 B, 1,000 connections', { rate }, { optIn: true, curve: true }),
    ]),
  ),
  'echo-10k': echo(
    'echo 64 B, 10,000 connections',
    { connections: 10_000 },
    { optIn: true, stretch: 2 },
  ),
  huge: echo(
    'echo 30 MiB, 4 connections',
    { connections: 4, size: 30 * MiB },
    { optIn: true, stretch: 4, warmupStretch: 1 },
  ),
  game: {
    title: 'game at 60 Hz in rooms of 50',
    app: 'game',
    trial: 'capacity',
    metric: 'players',
    load: { scenario: 'game', warmup: 0.5, seconds: 1, ...BATCHED },
    optIn: true,
    // Each trial is a search of its own.
    rounds: 1,
  },
};
