import { randomBytes } from 'node:crypto';

const prefix = randomBytes(6).toString('base64url');
let count = 0;

/** A short string that no process makes twice. */
export function uniqueTag(): string {
  return prefix + (count++).toString(36);
}
