// Rewrites the generated parts of the performance pages, and their chart.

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

/** A workload to a row. "uWS/Bun" is the better of the two, for each figure. */
function summaryTable({ results }) {
  const heads = ['vs ws', 'vs uWS', 'vs Bun', 'vs uWS/Bun', 'epoll vs uWS/Bun', 'vs no threads'];
  return formatTable([
    ['Work', 'Load', 'Rounds', 'vs itself', ...heads, 'p99 vs no threads'],
    ...results.map((result) => {
      const { name, title, metric, rounds } = result;
      const ws = WORKLOADS[name].app === 'rpc' ? 'rpc-websockets' : 'ws';
      const [, ...beside] = figuresToCompare(metric).map((figure) => METRICS[figure].head);
      const measured = METRICS[metric].label + (beside.length > 0 ? ` (${beside.join(', ')})` : '');
      const added = addedLatency(result, 'native', NO_THREADS);
      return [
        metric === 'perLoopSecond' ? title : `${title}: ${measured}`,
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

/** The generated sections of each page. */
const PAGES = {
  performance: { summary: summaryTable, environment: environmentList },
  'performance-figures': { details: detailTables },
};

/** A pinned run has a section of its own, so that both methods' figures can stand together. */
const PINNED_PAGES = { 'performance-figures': { pinned: summaryTable } };

/** Replaces the text between a section's markers, or appends the section if it has none. */
function replaceSection(page, name, text) {
  const [open, close] = [`<!-- bench:${name} -->`, `<!-- /bench:${name} -->`];
  const section = `${open}\n\n${text}\n\n${close}`;
  const existing = new RegExp(`${open}[^]*?${close}`);
  return existing.test(page) ? page.replace(existing, () => section) : `${page}\n${section}\n`;
}

export function writeReport(run) {
  for (const [file, sections] of Object.entries(run.pinned ? PINNED_PAGES : PAGES)) {
    const path = inBench(`../docs/${file}.md`);
    let page = readFileSync(path, 'utf8');
    for (const [name, render] of Object.entries(sections))
      page = replaceSection(page, name, render(run));
    writeFileSync(path, page);
  }
  const curve = run.results.filter(({ name }) => WORKLOADS[name].curve);
  if (curve.length > 1 && !run.pinned)
    writeFileSync(inBench('../docs/performance.svg'), drawCurve(curve));
}
