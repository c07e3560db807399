import { parseArgs } from 'node:util';
import { DEFAULT_SUBJECTS, SUBJECTS } from './subjects.mjs';
import { HEADLINES, WORKLOADS } from './workloads.mjs';

const FLAGS = {
  only: { type: 'string' },
  subjects: { type: 'string' },
  against: { type: 'string', multiple: true },
  rounds: { type: 'string' },
  starts: { type: 'string' },
  seconds: { type: 'string', default: '0.05' },
  warmup: { type: 'string', default: '0.4' },
  pinned: { type: 'boolean', default: false },
  json: { type: 'string' },
  from: { type: 'string' },
  report: { type: 'boolean' },
  wrap: { type: 'string', default: '' },
  node: { type: 'string' },
  'node-flags': { type: 'string', default: '' },
  help: { type: 'boolean' },
};

const workloadNames = Object.keys(WORKLOADS);
const defaultWorkloads = workloadNames.filter((name) => !WORKLOADS[name].optIn);

export const USAGE = `Usage: npm run bench -- [flags]

  --only a,b          workloads; "default", "all", "headlines" and "curve" name sets
  --subjects a,b      ${Object.keys(SUBJECTS).join(', ')}
                      (default: ${DEFAULT_SUBJECTS.join(', ')}, and a few more where they differ)
  --against a,b       commits to build and measure too, as each fleetws subject; may be repeated
  --rounds n          turns of each subject on each workload (default 48; fewer where turns are long)
  --starts n          sets of fresh processes that those rounds are spread over (default 2, or 1
                      where warming up is slow)
  --seconds s         length of a slice (default ${FLAGS.seconds.default})
  --warmup s          load on a fresh process, not measured (default ${FLAGS.warmup.default})
  --pinned            one core for the subject and another for the generator; by default both
                      may use both
  --json file         save the results, with every round
  --from file         use saved results instead of measuring
  --report            rewrite figures.md, and the table and chart of the performance page; all but
                      the headline workloads then get one start and a third of the rounds; with
                      --pinned or --node, only that run's table in figures.md
  --wrap "command"    run the subject under a command, such as "perf record -g" or "strace -cf";
                      {subject} in it becomes the subject's name, and there is no twin
  --node version      run the subjects on this Node, from npm; uWebSockets.js stays on the Node
                      that runs this script, since it has no binary for a newer one
  --node-flags="..."  flags for the subject's Node, such as --cpu-prof

Workloads (* only when named):
${workloadNames
  .map(
    (name) =>
      `  ${(name + (WORKLOADS[name].optIn ? ' *' : '')).padEnd(24)}${WORKLOADS[name].title}`,
  )
  .join('\n')}`;

function parseNames(list, kind, known, sets = {}) {
  const names = list.split(',').flatMap((name) => (Object.hasOwn(sets, name) ? sets[name] : name));
  const unknown = names.find((name) => !known.includes(name));
  if (unknown !== undefined) {
    throw new Error(`Unknown ${kind} "${unknown}". Choose from ${known.join(', ')}.`);
  }
  return [...new Set(names)];
}

export function parseOptions(args) {
  const { values } = parseArgs({ args, options: FLAGS });
  function positive(name, isValid = Number.isFinite) {
    if (values[name] === undefined) return undefined;
    const value = Number(values[name]);
    if (isValid(value) && value > 0) return value;
    throw new Error(`--${name} cannot be "${values[name]}"`);
  }
  const words = (name) => values[name].split(/\s+/).filter(Boolean);
  return {
    ...values,
    workloads: parseNames(values.only ?? 'default', 'workload', workloadNames, {
      default: defaultWorkloads,
      all: workloadNames,
      headlines: HEADLINES.names,
      curve: workloadNames.filter((name) => WORKLOADS[name].curve),
    }),
    subjects: values.subjects && parseNames(values.subjects, 'subject', Object.keys(SUBJECTS)),
    rounds: positive('rounds', Number.isInteger),
    starts: positive('starts', Number.isInteger),
    seconds: positive('seconds'),
    warmup: positive('warmup'),
    wrap: words('wrap'),
    nodeFlags: words('node-flags'),
  };
}
