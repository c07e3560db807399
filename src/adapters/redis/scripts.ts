// Puts together the Lua scripts that keep topics in Redis. docs/formats.md describes the keys.
import { createHash } from 'node:crypto';
import { FORMAT_VERSION, NO_HISTORY } from '../../store/format.js';
import { MAX_KEYS, PRESENCE_LEASE } from '../../store/store.js';
import * as lua from './lua/index.js';

export interface ScriptText {
  readonly source: string;
  readonly sha: string;
}

export interface Script {
  readonly plain: ScriptText;
  /** For a Cluster. */
  readonly sharded: ScriptText;
  /** What follows the topic's name in each of its keys. */
  readonly keys: readonly string[];
}

/** How long a write may be under way and still be known as late. TCP gives up after half of this. */
export const FENCE_TTL: number = 30 * 60_000;

/** Starts the error of a script that has met keys of another format, and has changed nothing. */
export const UNKNOWN_FORMAT = 'FLEETWSFORMAT';

/** Gives 1 if scripts can read the replication id, and otherwise 0. */
export const INSTANCE_CHECK: string = `${lua.instance}return findInstance() and 1 or 0`;

/** The scripts know these as strings. */
const CONSTANTS = {
  FORMAT: FORMAT_VERSION,
  UNKNOWN_FORMAT,
  NO_HISTORY,
  MAX_KEYS,
  PRESENCE_LEASE,
  FENCE_TTL,
};

function script(keys: string[], ...parts: string[]): Script {
  const using = (PUBLISH: string): ScriptText => {
    const constants = Object.entries({ ...CONSTANTS, PUBLISH }).map(
      ([name, value]) => `local ${name} = '${value}'\n`,
    );
    const source = [...constants, lua.instance, lua.common, ...parts].join('');
    return { source, sha: createHash('sha1').update(source).digest('hex') };
  };
  return { plain: using('PUBLISH'), sharded: using('SPUBLISH'), keys };
}

/** The writer adds the key of its fence to the first two. */
export const SCRIPTS = {
  append: script(['head', 'log', 'keys', 'key-order'], lua.history, lua.append),
  erase: script(['head', 'log', 'absent'], lua.history, lua.erase),
  read: script(['head', 'log'], lua.history, lua.read),
  page: script(['head', 'log'], lua.history, lua.page),
  presence: script(['presence', 'leases', 'members'], lua.presence),
} as const;
