import { type Entry, offsetOf, parseEntry } from '../../store/format.js';
import type { Page, Retention, Store } from '../../store/store.js';

/** One read of a history stops with the entry that reaches this size. */
const PAGE_BYTES = 1024 * 1024;

type Stretch = Omit<Page, 'op' | 'bytes'>;

/** The first of the entries from `from` to `upTo` that are kept. */
export async function readPage(store: Store, stretch: Stretch): Promise<Entry[]> {
  return (await store.execute({ op: 'page', ...stretch, bytes: PAGE_BYTES })).map(parseEntry);
}

/** All of them, oldest first, a page at a time. */
export async function* readPages(store: Store, stretch: Stretch): AsyncGenerator<Entry[]> {
  for (let { from } = stretch; from <= stretch.upTo; ) {
    const page = await readPage(store, { ...stretch, from });
    if (page.length === 0) return;
    yield page;
    from = offsetOf((page.at(-1) as Entry).position) + 1;
  }
}

/** The last `count` messages that have not been erased, oldest first. `before` is a position. */
export async function readLast(
  store: Store,
  history: { topic: string; retention: Retention },
  count: number,
  before: string | undefined,
): Promise<Entry[]> {
  const { head, time } = await store.execute({ op: 'read', ...history, keep: false });
  let upTo = offsetOf(before ?? head);
  let found: Entry[] = [];
  for (let span = before ? count + 1 : count; found.length < count && upTo > 0; span *= 2) {
    const from = Math.max(upTo - span + 1, 1);
    const pages: Entry[][] = [];
    for await (const page of readPages(store, { ...history, from, upTo })) pages.push(page);
    // Meanwhile the history may have been lost and another begun, but not with older entries.
    const entries = pages.flat().filter((entry) => entry.time <= time);
    const isWhole = entries.length === upTo - from + 1;
    if (before && upTo === offsetOf(before) && entries.pop()?.position !== before) return [];
    found = entries.filter(({ payload }) => payload).concat(found);
    upTo = isWhole ? from - 1 : 0;
  }
  return found.slice(-count);
}
