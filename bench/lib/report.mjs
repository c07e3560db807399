// Rewrites the generated parts of the performance pages, and their chart.

import { readFileSync, writeFileSync } from 'node:fs';
import { drawCurve } from './curve.mjs';
import { inBench } from './paths.mjs';
import { SUBJECTS } from './subjects.mjs';
import { formatTable, times, workloadTable } from './table.mjs';
import { METRICS, WORKLOADS } from './workloads.mjs';

const labelOf = (subject) => SUBJECTS[subject].label;

/** Whether the load is steady or flat out, and with which kind of generator. */
function describeLoad({ name, load, metric }) {
  if (metric === 'bytesPerConnection') return 'idle';
  if (metric === 'players') return 'at capacity, batched';
  if (WORKLOADS[name].trial === 'client') return 'flat out';
  const pace =
    load.rate && !load.crowd ? `steady ${load.rate.toLocaleString('en-US')}/s` : 'flat out';
  return load.batched ? `${pace}, batched` : pace;
}

/** A workload to a row, with the ratios of fleetws on each transport. */
function summaryTable({ results }) {
  const ratios = (row) =>
    [row?.toWs ?? row?.toRpcWebsockets, row?.toBestPeer].map((ratio) =>
      ratio ? times(ratio.median) : '',
    );
  return formatTable([
    ['Work', 'Load', 'Rounds', 'io_uring vs ws', 'vs uWS/Bun', 'epoll vs ws', 'vs uWS/Bun'],
    ...results.map((result) => [
      result.metric === 'perCpuSecond'
        ? result.title
        : `${result.title}: ${METRICS[result.metric].label}`,
      describeLoad(result),
      String(result.rounds.length),
      ...['native', 'epoll'].flatMap((subject) =>
        ratios(result.rows.find((row) => row.subject === subject)),
      ),
    ]),
  ]);
}

function detailTables({ results }) {
  return results
    .map(
      (result) =>
        `**${result.title}** (${describeLoad(result)})\n\n${workloadTable(result, labelOf)}`,
    )
    .join('\n\n');
}

function environmentList({ hardware, system, versions, date, rounds, seconds, warmup }) {
  const software = Object.entries(versions).map((entry) => entry.join(' '));
  return [
    `- Hardware: ${hardware}`,
    `- Software: ${[system, ...software].join(', ')}`,
    `- Measured on ${date} with \`--rounds ${rounds} --seconds ${seconds} --warmup ${warmup}\``,
  ].join('\n');
}

/** The generated sections of each page. */
const PAGES = {
  performance: { summary: summaryTable, environment: environmentList },
  'performance-figures': { details: detailTables },
};

/** Replaces the text between a section's markers, or appends the section if it has none. */
function replaceSection(page, name, text) {
  const [open, close] = [`<!-- bench:${name} -->`, `<!-- /bench:${name} -->`];
  const section = `${open}\n\n${text}\n\n${close}`;
  const existing = new RegExp(`${open}[^]*?${close}`);
  return existing.test(page) ? page.replace(existing, () => section) : `${page}\n${section}\n`;
}

export function writeReport(run) {
  for (const [file, sections] of Object.entries(PAGES)) {
    const path = inBench(`../docs/${file}.md`);
    let page = readFileSync(path, 'utf8');
    for (const [name, render] of Object.entries(sections))
      page = replaceSection(page, name, render(run));
    writeFileSync(path, page);
  }
  const curve = run.results.filter(({ name }) => WORKLOADS[name].curve);
  if (curve.length > 1) writeFileSync(inBench('../docs/performance.svg'), drawCurve(curve));
}
