import { FAST_PEERS, NO_THREADS, TWIN } from './subjects.mjs';
import {
  addedLatency,
  betterPeer,
  figuresOf,
  ratioOf,
  selfCheck,
  TOLERATED_ERROR,
} from './summary.mjs';
import { figuresToCompare, METRICS } from './workloads.mjs';

const digits = new Intl.NumberFormat('en-US', { maximumSignificantDigits: 3 });

const count = (value) => (value < 1e4 ? digits.format(value) : `${digits.format(value / 1e3)}k`);
const micros = (value) =>
  value < 1e3 ? `${digits.format(value)} µs` : `${digits.format(value / 1e3)} ms`;
const percent = (share) => `${Math.round(share * 100)}%`;

export const signedMicros = (value) => (value < 0 ? '−' : '+') + micros(Math.abs(value));

export const times = (ratio) => `${ratio.toFixed(ratio < 10 ? 2 : 1)}×`;

export function timesWithRange({ median, min, max }) {
  return min === max ? times(median) : `${times(median)} (${min.toFixed(2)}–${max.toFixed(2)})`;
}

const COLUMNS = {
  players: ['players', (players) => players.toLocaleString('en-US')],
  elapsed: ['all in after', micros],
  ticksPerSecond: ['ticks/s', (ticks) => ticks.toFixed(1)],
  logic: ['logic', micros],
  stall: ['longest stall', micros],
  slowest: ['last client', micros],
  perSecond: ['msg/s', count],
  perCpuSecond: ['msg/CPU s', count],
  perLoopSecond: ['msg/loop s', count],
  p50: ['p50', micros],
  p99: ['p99', micros],
  sendLagP99: ['load lag p99', micros],
  wireBytes: ['wire B/msg', (bytes) => bytes.toFixed(1)],
  pings: ['pings/msg', (share) => share.toFixed(4)],
  rss: ['RSS', (bytes) => `${Math.round(bytes / 1e6)} MB`],
  bytesPerConnection: ['per connection', (bytes) => `${digits.format(bytes / 1e3)} KB`],
  subjectBusy: ['CPU', percent],
  loadBusy: ['load CPU', percent],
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
function figureTable(result, title) {
  const rows = figuresOf(result);
  const names = Object.keys(COLUMNS).filter(
    (name) =>
      (name !== 'wireBytes' || result.load.compress) &&
      (name !== 'pings' || rows.some((row) => row.name === 'latest')) &&
      (name !== 'elapsed' || result.load.crowd) &&
      (name !== 'slowest' || result.metric === 'stall') &&
      (!['p50', 'p99'].includes(name) || result.metric !== 'ticksPerSecond') &&
      rows.some((row) => row[name]),
  );
  return formatTable([
    ['', ...names.map((name) => COLUMNS[name][0])],
    ...rows.map((row) => [
      row[title] + (row.error ? ' (failed)' : '') + (row.disturbed ? ' (disturbed)' : ''),
      ...names.map((name) => formatFigure(name, row[name])),
    ]),
  ]);
}

function timesWithMargin(ratio) {
  if (!ratio) return '';
  const text = ratio.median < 10 ? `${ratio.median.toFixed(3)}×` : times(ratio.median);
  return ratio.margin === undefined ? text : `${text} ±${(100 * ratio.margin).toFixed(1)}%`;
}

/** Each fleetws of this checkout is a column, and whatever it is compared with is a row. */
function ratioTable(result, title) {
  const { subjects, metric } = result;
  const ours = subjects.filter(({ library, original }) => library === 'fleetws' && !original);
  const figures = figuresToCompare(metric);
  const row = (head, otherFor) => [
    `vs ${head}`,
    ...ours.flatMap(({ name }) =>
      figures.map((figure) =>
        timesWithMargin(ratioOf(result, name, otherFor(name, figure), figure)),
      ),
    ),
  ];
  const commits = new Set(subjects.map(({ commit }) => commit).filter(Boolean));
  const peers = subjects.filter(({ library }) => library !== 'fleetws');
  const twin = subjects.find(({ name }) => name === TWIN);
  const hasFastPeers = FAST_PEERS.every((peer) => peers.some(({ name }) => name === peer));
  const rows = [
    row('itself', (name) => name === twin?.original && TWIN),
    ...ours
      .filter(({ name }, i) => i === 0 || name === NO_THREADS)
      .map((base) => row(base[title], (name) => name !== base.name && base.name)),
    ...[...commits].map((commit) => row(commit, (name) => `${name}@${commit}`)),
    ...peers.map((peer) => row(peer[title], () => peer.name)),
    row('uWS/Bun', (_, figure) => hasFastPeers && betterPeer(result, figure)),
  ].filter((cells) => cells.slice(1).some(Boolean));
  const heads = ours.flatMap((subject) =>
    figures.map((figure, i) => (i === 0 ? `${subject[title]}: ` : '') + METRICS[figure].head),
  );
  return rows.length > 0 && formatTable([['', ...heads], ...rows]);
}

function latencyNote(result) {
  const added = addedLatency(result, 'native', NO_THREADS);
  return added !== undefined && `p99 of fleetws against no threads: ${signedMicros(added)}.`;
}

function verdict(result) {
  const check = selfCheck(result);
  if (!check) return 'No twin was measured, so the error of these figures is unknown.';
  const gap = `fleetws differs from itself by ${(100 * Math.abs(check.median - 1)).toFixed(1)}%`;
  const limit = percent(TOLERATED_ERROR);
  return check.passed
    ? `${gap}, which is within ${limit}.`
    : `**NOT WITHIN ${limit}:** ${gap}. Do not trust a difference of that size here.`;
}

/** `title` is the property of a subject that it goes by. */
export function describeResult(result, title = 'name') {
  const parts = [
    figureTable(result, title),
    ratioTable(result, title),
    latencyNote(result),
    verdict(result),
  ];
  return parts.filter(Boolean).join('\n\n');
}
