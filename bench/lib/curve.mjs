// CPU and p99 latency against offered load, a line for each subject.

import { figuresOf } from './summary.mjs';
import { svgDocument, text } from './svg.mjs';
import { formatFigure } from './table.mjs';

const PLOT = { left: 64, top: 44, width: 340, height: 220, gap: 90 };
const COLORS = [
  '#0b63ce',
  '#6fb1f5',
  '#1b9aaa',
  '#59636e',
  '#c4620a',
  '#1a7f37',
  '#8250df',
  '#bf3989',
];

const PANELS = [
  {
    figure: 'subjectBusy',
    title: 'Server CPU',
    ticks: [0, 0.25, 0.5, 0.75, 1],
    scale: (share) => share,
  },
  // From 10 µs to 1 s.
  {
    figure: 'p99',
    title: 'p99 latency (log scale)',
    ticks: [10, 100, 1e3, 1e4, 1e5, 1e6],
    scale: (micros) => (Math.log10(micros) - 1) / 5,
  },
];

function drawPanel({ figure, title, ticks, scale }, left, points, subjects) {
  const { top, width, height } = PLOT;
  const xOf = (rate) => Math.round(left + (rate / points.at(-1).load.rate) * width);
  const yOf = (value) => Math.round(top + height * (1 - Math.min(Math.max(scale(value), 0), 1)));
  const lines = subjects.flatMap((subject, i) => {
    const places = points.flatMap(({ load, rows }) => {
      const value = rows.find((row) => row.name === subject.name)?.[figure];
      return value === undefined ? [] : [[xOf(load.rate), yOf(value)]];
    });
    return [
      `<polyline points="${places.join(' ')}" fill="none" stroke="${COLORS[i]}" stroke-width="2"/>`,
      ...places.map(([x, y]) => `<circle cx="${x}" cy="${y}" r="3" fill="${COLORS[i]}"/>`),
    ];
  });
  return [
    text(left, top - 16, `${title}, less is better`, 'font-size="13" font-weight="bold"'),
    ...ticks.flatMap((tick) => [
      `<path d="M${left} ${yOf(tick)}h${width}" stroke="#d8dee4"/>`,
      text(left - 6, yOf(tick) + 4, formatFigure(figure, tick), 'text-anchor="end"'),
    ]),
    ...points.map(({ load }) =>
      text(xOf(load.rate), top + height + 16, `${load.rate / 1000}k`, 'text-anchor="middle"'),
    ),
    text(
      left + width / 2,
      top + height + 34,
      'messages offered a second',
      'text-anchor="middle" fill="#59636e"',
    ),
    ...lines,
  ];
}

/** `results` are those of one workload at several rates. */
export function drawCurve(results) {
  const points = results
    .map((result) => ({ load: result.load, rows: figuresOf(result) }))
    .sort((a, b) => a.load.rate - b.load.rate);
  const subjects = points[0].rows.filter(({ original }) => !original);
  const legendY = PLOT.top + PLOT.height + 62;
  const shapes = [
    ...PANELS.flatMap((panel, i) =>
      drawPanel(panel, PLOT.left + i * (PLOT.width + PLOT.gap), points, subjects),
    ),
    ...subjects.map((subject, i) =>
      text(PLOT.left + i * 132, legendY, `● ${subject.label}`, `fill="${COLORS[i]}"`),
    ),
  ];
  const width = PLOT.left + 2 * PLOT.width + PLOT.gap + 30;
  return svgDocument('CPU and latency against offered load', width, legendY + 20, shapes);
}
