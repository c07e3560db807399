import { once } from 'node:events';

/** Whether each is meant to end. */
const children = new Map();

process.on('exit', () => {
  for (const child of children.keys()) child.kill('SIGKILL');
});

/** Ties a child to this process: neither goes on without the other, except by `kill`. */
export function adopt(child, name) {
  children.set(child, false);
  child.on('exit', (code, signal) => {
    if (!children.get(child) || code) throw new Error(`${name} ended with ${signal ?? code}`);
    children.delete(child);
  });
  return child;
}

export async function kill(child, signal = 'SIGKILL') {
  children.set(child, true);
  child.kill(signal);
  await once(child, 'exit');
}

/** `whileFrozen` is awaited in between. */
export async function freeze(child, whileFrozen) {
  child.kill('SIGSTOP');
  await whileFrozen();
  child.kill('SIGCONT');
}
