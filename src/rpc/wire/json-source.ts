// Finds values in the text of valid JSON. `JSON.parse` shows a number's source only from Node 21 on,
// and then at the price of a reviver.

const STRUCTURE = /["[\]{}]/g;
const NOT_SPACE = /\S/g;
const SCALAR_END = /[\s,\]}]/g;

function find(pattern: RegExp, text: string, from: number): number {
  pattern.lastIndex = from;
  return pattern.test(text) ? pattern.lastIndex - 1 : text.length;
}

function endOfString(text: string, start: number): number {
  let index = start + 1;
  while (text[index] !== '"') index += text[index] === '\\' ? 2 : 1;
  return index + 1;
}

function endOfValue(text: string, start: number): number {
  if (!'"[{'.includes(text[start])) return find(SCALAR_END, text, start);
  let depth = 0;
  let index = start;
  do {
    index = find(STRUCTURE, text, index);
    if (text[index] === '"') index = endOfString(text, index);
    else depth += '[{'.includes(text[index++]) ? 1 : -1;
  } while (depth > 0);
  return index;
}

/** The sources of an array's items, or of an object's keys and values in turn. */
export function itemSources(text: string): string[] {
  const sources: string[] = [];
  let index = find(NOT_SPACE, text, 0);
  // At each round, `index` is at the bracket, comma or colon before an item.
  while (!']}'.includes(text[index])) {
    const start = find(NOT_SPACE, text, index + 1);
    if (']}'.includes(text[start])) break;
    const end = endOfValue(text, start);
    sources.push(text.slice(start, end));
    index = find(NOT_SPACE, text, end);
  }
  return sources;
}

/** The source of a member that the object has. Of two with one key, the last counts. */
export function memberSource(text: string, key: string): string {
  const sources = itemSources(text);
  let index = sources.length - 2;
  while (JSON.parse(sources[index]) !== key) index -= 2;
  return sources[index + 1];
}
