const TLS = '"tls: { key, cert }", or TLS on the server that you pass in';

/** The options with which uWebSockets.js and Bun protect a server, and what does so here. */
const FOREIGN_OPTIONS: Record<string, string> = {
  maxPayloadLength: '"maxPayload"',
  idleTimeout: '"heartbeat", in milliseconds',
  maxLifetime: 'a timer that closes the socket',
  maxBackpressure: '"maxBufferedAmount"',
  backpressureLimit: '"maxBufferedAmount"',
  closeOnBackpressureLimit: '"slowConsumer"',
  upgrade: '"authenticate"',
  fetch: '"authenticate" and "onRequest"',
  websocket: '"maxPayload", "heartbeat" and "maxBufferedAmount"',
  hostname: '"host"',
  key: TLS,
  cert: TLS,
  key_file_name: TLS,
  cert_file_name: TLS,
};

const warned = new Set<string>();

export function warnOfIgnored(name: string, advice: string): void {
  const text = `The option "${name}" is ignored${advice}`;
  process.emitWarning(text, { code: 'FLEETWS_ERR_IGNORED_OPTION' });
}

/** Once for each name. */
export function warnOfForeignOptions(options: object): void {
  for (const [name, ours] of Object.entries(FOREIGN_OPTIONS)) {
    if ((options as Record<string, unknown>)[name] === undefined || warned.has(name)) continue;
    warned.add(name);
    warnOfIgnored(name, `. In fleetws, use ${ours}.`);
  }
}
