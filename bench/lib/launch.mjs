// Starts a subject, or the load generator. `start` comes from `withChildren` or a `Group`.

import { GENERATOR, inBench, TLS_FILES } from './paths.mjs';
import { inheritedEnv } from './processes.mjs';

/** Resolves when the program has said that it is ready, with its `pid` and a server's `port`. */
export async function startSubject(start, trial, role, settings) {
  const { subject, workload, cores, wrap, nodeFlags } = trial;
  const { name, library, runtime, env, settings: own } = subject;
  const node = (library !== 'uws' && trial.nodePath) || process.execPath;
  const child = start({
    name: role,
    core: cores.subject,
    command: [
      ...wrap.map((word) => word.replaceAll('{subject}', name)),
      ...(runtime ? [runtime] : [node, ...nodeFlags]),
      inBench('programs', `${role === 'client' ? role : (workload.program ?? library)}.mjs`),
      JSON.stringify({ library, app: workload.app, ...own, ...settings }),
    ],
    env: { ...inheritedEnv, ...env },
    showErrors: wrap.length + nodeFlags.length > 0,
  });
  return { child, address: await child.receive() };
}

export function startServer(start, trial, more) {
  const { load, server: options } = trial.workload;
  const { compress, takeover } = load;
  const settings = { compress, takeover, tls: load.tls && TLS_FILES, ...options, ...more };
  return startSubject(start, trial, 'server', settings);
}

export function startGenerator(start, { workload, cores }, settings) {
  const all = { ...workload.load, cores: `${cores.subject},${cores.load}`, ...settings };
  const words = Object.entries(all).map((entry) => entry.join('='));
  return start({ name: 'load generator', core: cores.load, command: [GENERATOR, ...words] });
}
