// Generators of handshake headers: well-formed ones, and ones that are nearly so.
import fc from 'fast-check';

export const SEED = 6455;

const TOKEN_CHARACTERS = [..."!#$%&'*+-.^_`|~09AZaz"];
const stringOf = (characters, limits = {}) =>
  fc.string({ unit: fc.constantFrom(...characters), ...limits });

export const token = fc.oneof(
  stringOf(TOKEN_CHARACTERS, { minLength: 1, maxLength: 6 }),
  fc.constantFrom('chat', 'permessage-deflate', 'constructor', '__proto__', 'toString', '0'),
);

const space = stringOf(' \t', { maxLength: 2 });
const separator = (mark) => fc.tuple(space, space).map((sides) => sides.join(mark));

/** Joins `items` with `mark`, and any white space around it. */
function joined(items, mark) {
  const parts = items.flatMap((item) => [separator(mark), item]).slice(1);
  return fc.tuple(...parts).map((texts) => texts.join(''));
}

/** `{ names, header }` of a subprotocol header. */
export const protocolList = fc
  .uniqueArray(token, { minLength: 1, maxLength: 5 })
  .chain((names) => joined(names.map(fc.constant), ',').map((header) => ({ names, header })));

function spellParameter([key, value]) {
  if (value === true) return fc.constant(key);
  const escaped = value.replace(/./g, '\\$&');
  return fc.constantFrom(value, `"${value}"`, `"${escaped}"`).map((text) => `${key}=${text}`);
}

/** `{ entries, header }` of an extension header. An entry is `[name, [[key, value]...]]`. */
function extensionListOf(name, parameters) {
  return fc.array(fc.tuple(name, parameters), { minLength: 1, maxLength: 3 }).chain((entries) => {
    const spelled = entries.map(([extension, pairs]) =>
      joined([fc.constant(extension), ...pairs.map(spellParameter)], ';'),
    );
    return joined(spelled, ',').map((header) => ({ entries, header }));
  });
}

const anyParameter = fc.tuple(token, fc.option(token, { nil: true }));

export const extensionList = extensionListOf(token, fc.array(anyParameter, { maxLength: 4 }));

/** Nine times in ten, `usual`. */
export const mostly = (usual, odd) => fc.oneof({ arbitrary: usual, weight: 9 }, odd);

const windowBits = mostly(
  fc.integer({ min: 8, max: 15 }).map(String),
  fc.constantFrom(true, '7', '16', '1e1', 'x'),
);
const deflateParameter = fc.oneof(
  ...['server', 'client'].flatMap((side) => [
    fc.constant([`${side}_no_context_takeover`, true]),
    fc.tuple(fc.constant(`${side}_max_window_bits`), windowBits),
  ]),
);

export const deflateHeader = extensionListOf(
  mostly(fc.constant('permessage-deflate'), token),
  mostly(
    fc.uniqueArray(deflateParameter, { selector: ([key]) => key }),
    fc.array(fc.oneof(deflateParameter, anyParameter), { maxLength: 3 }),
  ),
).map(({ header }) => header);

/** Texts from `sound` with up to three stretches replaced by characters from `alphabet`. */
export function damaged(sound, alphabet = ' \t,;="\\a1(\x7f\xe9') {
  const edit = fc.tuple(fc.nat(), fc.nat(2), stringOf([...alphabet], { maxLength: 2 }));
  return fc.tuple(sound, fc.array(edit, { minLength: 1, maxLength: 3 })).map(([start, edits]) =>
    edits.reduce((text, [position, removed, inserted]) => {
      const at = position % (text.length + 1);
      return text.slice(0, at) + inserted + text.slice(at + removed);
    }, start),
  );
}
