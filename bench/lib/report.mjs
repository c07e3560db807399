// Rewrites the generated parts of figures.md and of the performance page, and its chart.

import { readFileSync, writeFileSync } from 'node:fs';
import { drawCurve } from './curve.mjs';
import { inBench } from './paths.mjs';
import { NO_THREADS } from './subjects.mjs';
import { addedLatency, betterPeer, ratioOf, selfCheck } from './summary.mjs';
import { describeResult, formatTable, signedMicros, times } from './table.mjs';
import { figuresToCompare, METRICS, WORKLOADS } from './workloads.mjs';

/** Whether the load is steady or flat out, and with which kind of generator. */
function describeLoad({ name, load, metric }) {
  if (metric === 'bytesPerConnection') return 'idle';
  if (metric === 'stall') return 'one at a time';
  if (metric === 'players') return 'at capacity, batched';
  if (WORKLOADS[name].trial === 'client') return 'flat out';
  const pace =
    load.rate && !load.crowd ? `steady ${load.rate.toLocaleString('en-US')}/s` : 'flat out';
  return load.batched ? `${pace}, batched` : pace;
}

/** The ratio of the workload's metric, and those that go beside it in brackets. */
function ratioCell(result, name, otherFor) {
  const [first, ...beside] = figuresToCompare(result.metric).map((figure) =>
    ratioOf(result, name, otherFor(figure), figure),
  );
  if (!first) return '';
  const others = beside.map(({ median }) => median.toFixed(2)).join(', ');
  return times(first.median) + (others && ` (${others})`);
}

function selfCell(result) {
  const check = selfCheck(result);
  return check ? times(check.median) + (check.passed ? '' : ' (off)') : '';
}

function titleOf({ title, metric }) {
  const [, ...beside] = figuresToCompare(metric).map((figure) => METRICS[figure].head);
  const measured = METRICS[metric].label + (beside.length > 0 ? ` (${beside.join(', ')})` : '');
  return metric === 'perLoopSecond' ? title : `${title}: ${measured}`;
}

/** The rows of the performance page. */
const SHOWN = [
  ...['publish-2k', 'send-2k', 'echo-1k', 'tls-1k', 'json-1k', 'tick', 'broadcast-10k'],
  ...['steady', 'deflate', 'large', 'handshake', 'tls-handshake', 'memory'],
];

function shortTable({ results }) {
  const shown = SHOWN.flatMap((row) => results.filter(({ name }) => name === row));
  return formatTable([
    ['Work', 'Load', 'vs uWS/Bun', 'vs ws', 'vs itself'],
    ...shown.map((result) => [
      titleOf(result),
      describeLoad(result),
      ratioCell(result, 'native', (figure) => betterPeer(result, figure)),
      ratioCell(result, 'native', () => 'ws'),
      selfCell(result),
    ]),
  ]);
}

/** A workload to a row. "uWS/Bun" is the better of the two, for each figure. */
function summaryTable({ results }) {
  const heads = ['vs ws', 'vs uWS', 'vs Bun', 'vs uWS/Bun', 'epoll vs uWS/Bun', 'vs no threads'];
  return formatTable([
    ['Work', 'Load', 'Rounds', 'vs itself', ...heads, 'p99 vs no threads'],
    ...results.map((result) => {
      const { name, rounds } = result;
      const ws = WORKLOADS[name].app === 'rpc' ? 'rpc-websockets' : 'ws';
      const added = addedLatency(result, 'native', NO_THREADS);
      return [
        titleOf(result),
        describeLoad(result),
        String(rounds.length),
        selfCell(result),
        ...[ws, 'uws', 'bun'].map((other) => ratioCell(result, 'native', () => other)),
        ...['native', 'epoll'].map((ours) =>
          ratioCell(result, ours, (figure) => betterPeer(result, figure)),
        ),
        ratioCell(result, 'native', () => NO_THREADS),
        added === undefined ? '' : signedMicros(added),
      ];
    }),
  ]);
}

function detailTables({ results }) {
  return results
    .map(
      (result) =>
        `**${result.title}** (${describeLoad(result)})\n\n${describeResult(result, 'label')}`,
    )
    .join('\n\n');
}

function environmentList({ hardware, system, versions, date, seconds, warmup }) {
  const software = Object.entries(versions).map((entry) => entry.join(' '));
  return [
    `- Hardware: ${hardware}`,
    `- Software: ${[system, ...software].join(', ')}`,
    `- Measured on ${date} with \`--seconds ${seconds} --warmup ${warmup}\``,
  ].join('\n');
}

function otherNodeTable(run) {
  const note = `On Node.js ${run.otherNode}, with uWebSockets.js on ${run.versions['Node.js']}:`;
  return `${note}\n\n${summaryTable(run)}`;
}

/** The generated sections of each page. A run by another method has a section of its own. */
function pagesFor({ pinned, otherNode }) {
  if (pinned) return { 'figures.md': { pinned: summaryTable } };
  if (otherNode) return { 'figures.md': { 'other-node': otherNodeTable } };
  return {
    '../docs/performance.md': { summary: shortTable, environment: environmentList },
    'figures.md': { summary: summaryTable, details: detailTables },
  };
}

/** Replaces the text between a section's markers, or appends the section if it has none. */
function replaceSection(page, name, text) {
  const [open, close] = [`<!-- bench:${name} -->`, `<!-- /bench:${name} -->`];
  const section = `${open}\n\n${text}\n\n${close}`;
  const existing = new RegExp(`${open}[^]*?${close}`);
  return existing.test(page) ? page.replace(existing, () => section) : `${page}\n${section}\n`;
}

export function writeReport(run) {
  for (const [file, sections] of Object.entries(pagesFor(run))) {
    const path = inBench(file);
    let page = readFileSync(path, 'utf8');
    for (const [name, render] of Object.entries(sections))
      page = replaceSection(page, name, render(run));
    writeFileSync(path, page);
  }
  const curve = run.results.filter(({ name }) => WORKLOADS[name].curve);
  if (curve.length > 1 && !run.pinned && !run.otherNode)
    writeFileSync(inBench('../docs/performance.svg'), drawCurve(curve));
}
