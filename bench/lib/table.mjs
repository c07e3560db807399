const digits = new Intl.NumberFormat('en-US', { maximumSignificantDigits: 3 });

const count = (value) => (value < 1e4 ? digits.format(value) : `${digits.format(value / 1e3)}k`);
const micros = (value) =>
  value < 1e3 ? `${digits.format(value)} µs` : `${digits.format(value / 1e3)} ms`;
const percent = (share) => `${Math.round(share * 100)}%`;

export const times = (ratio) => `${ratio.toFixed(ratio < 10 ? 2 : 1)}×`;

export function timesWithRange({ median, min, max }) {
  return min === max ? times(median) : `${times(median)} (${min.toFixed(2)}–${max.toFixed(2)})`;
}

const COLUMNS = {
  players: ['players', (players) => players.toLocaleString('en-US')],
  elapsed: ['all in after', micros],
  perSecond: ['msg/s', count],
  perCpuSecond: ['msg/CPU s', count],
  p50: ['p50', micros],
  p99: ['p99', micros],
  sendLagP99: ['load lag p99', micros],
  wireBytes: ['wire B/msg', (bytes) => bytes.toFixed(1)],
  rss: ['RSS', (bytes) => `${Math.round(bytes / 1e6)} MB`],
  bytesPerConnection: ['per connection', (bytes) => `${digits.format(bytes / 1e3)} KB`],
  subjectBusy: ['CPU', percent],
  loadBusy: ['load CPU', percent],
  toBaseline: ['vs baseline', timesWithRange],
  toWs: ['vs ws', timesWithRange],
  toRpcWebsockets: ['vs rpc-websockets', timesWithRange],
  toUws: ['vs uWS', timesWithRange],
  toBestPeer: ['vs uWS/Bun', timesWithRange],
};

export function formatFigure(name, value) {
  return value === undefined ? '' : COLUMNS[name][1](value);
}

/** A Markdown table, padded so that it reads as well in a terminal. */
export function formatTable([head, ...body]) {
  const widths = head.map((_, i) => Math.max(3, ...[head, ...body].map((row) => row[i].length)));
  const pad = (cell, i) => (i === 0 ? cell.padEnd(widths[i]) : cell.padStart(widths[i]));
  const rule = widths.map((width, i) => (i === 0 ? '-' : ':').padStart(width, '-'));
  return [head, rule, ...body].map((row) => `| ${row.map(pad).join(' | ')} |`).join('\n');
}

/** Every figure that one workload produced, a subject to a row. */
export function workloadTable({ load, rows }, nameOf = (subject) => subject) {
  const names = Object.keys(COLUMNS).filter(
    (name) =>
      (name !== 'wireBytes' || load.compress) &&
      (name !== 'elapsed' || load.crowd) &&
      rows.some((row) => row[name]),
  );
  return formatTable([
    ['', ...names.map((name) => COLUMNS[name][0])],
    ...rows.map((row) => [
      nameOf(row.subject) + (row.error ? ' (failed)' : '') + (row.disturbed ? ' (disturbed)' : ''),
      ...names.map((name) => formatFigure(name, row[name])),
    ]),
  ]);
}
