import { resolve } from 'node:path';
import { parseArgs } from 'node:util';
import { DEFAULT_SUBJECTS, SUBJECTS } from './subjects.mjs';
import { HEADLINES, WORKLOADS } from './workloads.mjs';

const FLAGS = {
  only: { type: 'string' },
  subjects: { type: 'string' },
  baseline: { type: 'string' },
  rounds: { type: 'string', default: '3' },
  seconds: { type: 'string', default: '0.75' },
  warmup: { type: 'string', default: '1' },
  json: { type: 'string' },
  from: { type: 'string' },
  report: { type: 'boolean' },
  wrap: { type: 'string', default: '' },
  'node-flags': { type: 'string', default: '' },
  help: { type: 'boolean' },
};

const workloadNames = Object.keys(WORKLOADS);
const defaultWorkloads = workloadNames.filter((name) => !WORKLOADS[name].optIn);

export const USAGE = `Usage: npm run bench -- [flags]

  --only a,b          workloads; "default", "all" and "curve" name sets
  --subjects a,b      ${Object.keys(SUBJECTS).join(', ')}
                      (default: ${DEFAULT_SUBJECTS.join(', ')}, and a few more where they differ)
  --baseline folder   another built checkout of fleetws, to measure as the subject "baseline"
  --rounds n          trials of each subject on each workload (default ${FLAGS.rounds.default}),
                      and ${HEADLINES.roundsFactor} times as many on those that the README quotes
  --seconds s         measured time of a trial (default ${FLAGS.seconds.default})
  --warmup s          load before that, not measured (default ${FLAGS.warmup.default})
  --json file         save the results, with every trial
  --from file         use saved results instead of measuring
  --report            rewrite the figures and the chart of the performance pages
  --wrap "command"    run the subject under a command, such as "perf record -g" or "strace -cf"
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
    const value = Number(values[name]);
    if (isValid(value) && value > 0) return value;
    throw new Error(`--${name} cannot be "${values[name]}"`);
  }
  if (values.subjects?.includes('baseline') && !values.baseline)
    throw new Error('The subject "baseline" needs --baseline');
  const words = (name) => values[name].split(/\s+/).filter(Boolean);
  return {
    ...values,
    workloads: parseNames(values.only ?? 'default', 'workload', workloadNames, {
      default: defaultWorkloads,
      all: workloadNames,
      curve: workloadNames.filter((name) => WORKLOADS[name].curve),
    }),
    subjects: values.subjects && parseNames(values.subjects, 'subject', Object.keys(SUBJECTS)),
    rounds: positive('rounds', Number.isInteger),
    seconds: positive('seconds'),
    warmup: positive('warmup'),
    baseline: values.baseline && resolve(values.baseline),
    wrap: words('wrap'),
    nodeFlags: words('node-flags'),
  };
}
