// Topics between this release and the first that had them, since a primary outlives its workers.
import { offsetOf, parseEntry } from '../../store/format.js';
import type { Command, Read, Retention, Store } from '../../store/store.js';
import { AdapterFault, adapterError } from '../faults.js';

/** Also reads all that follows the position `after`, unless the first of that is gone. */
interface ReadAfter extends Read {
  readonly after?: string;
}

/** Reads the last `count` entries whose offsets are at most `upTo`. */
interface Range {
  readonly op: 'range';
  readonly topic: string;
  readonly retention: Retention;
  readonly upTo: number;
  readonly count: number;
}

/** Serves a worker of that release. It is shown no erased entries, and so finds a gap there. */
export async function answerFirstRelease(
  store: Store,
  command: Exclude<Command, Read> | ReadAfter | Range,
): Promise<unknown> {
  if (command.op !== 'page' && command.op !== 'range' && command.op !== 'read')
    return store.execute(command);
  const { topic, retention } = command;
  const page = async (from: number, upTo: number, bytes = Infinity): Promise<string[]> => {
    const texts = await store.execute({ op: 'page', topic, retention, from, upTo, bytes });
    return texts.filter((text) => parseEntry(text).payload);
  };
  if (command.op === 'page') return page(command.from, command.upTo, command.bytes);

  const keep = command.op === 'read' && command.keep;
  const result = await store.execute({ op: 'read', topic, retention, keep });
  const head = offsetOf(result.head);
  if (command.op === 'range') {
    const upTo = Math.min(command.upTo, head);
    return page(upTo - command.count + 1, upTo);
  }
  const { after } = command;
  const entries = after ? await page(offsetOf(after) + 1, head) : [];
  return { ...result, entries: entries[0]?.startsWith(`${after} `) ? entries : [] };
}

/** Puts a command in the terms of that release's primary, or throws. */
export function askFirstRelease<Given extends Command>(command: Given): Given {
  if (command.op === 'erase') {
    const text = "The cluster's primary runs a release that cannot erase. Restart it first";
    throw adapterError(AdapterFault.Version, text);
  }
  return command.op === 'append' && command.isLive ? { ...command, retention: undefined } : command;
}
