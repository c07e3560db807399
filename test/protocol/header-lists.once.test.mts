import fc from 'fast-check';
import { extension, subprotocol } from 'fleetws';
import { describe, expect, test } from 'vitest';
import * as ws from 'ws';
import { damaged, extensionList, protocolList, SEED } from './headers.mts';

const RUNS = { seed: SEED, numRuns: 1000 };

/** Offers as lists, which keep their order and compare whatever the names are. */
const listed = (offers) =>
  Object.entries(offers).map(([name, all]) => [name, all.map(Object.entries)]);

/** What `extension.parse` should make of the entries of `extensionList`. */
function grouped(entries) {
  const offers = Object.create(null);
  for (const [name, pairs] of entries) {
    const params = Object.create(null);
    for (const [key, value] of pairs) params[key] = [...(params[key] ?? []), value];
    offers[name] = [...(offers[name] ?? []), params];
  }
  return offers;
}

test('an extension header gives what was put in, however it is spaced and quoted', () => {
  const property = fc.property(extensionList, ({ entries, header }) => {
    expect(listed(extension.parse(header))).toEqual(listed(grouped(entries)));
  });
  fc.assert(property, RUNS);
});

test('extensions are formatted as by ws, and parse back', () => {
  const property = fc.property(extensionList, ({ entries }) => {
    const offers = grouped(entries);
    const header = extension.format(offers);
    expect(header).toBe(ws.extension.format(offers));
    expect(listed(extension.parse(header))).toEqual(listed(offers));
  });
  fc.assert(property, RUNS);
});

test('a subprotocol header gives its names in order, and may not repeat one', () => {
  const property = fc.property(protocolList, fc.nat(), ({ names, header }, pick) => {
    expect([...subprotocol.parse(header)]).toEqual(names);
    const repeated = `${header},${names[pick % names.length]}`;
    expect(() => subprotocol.parse(repeated)).toThrow(/duplicated/);
  });
  fc.assert(property, RUNS);
});

describe.each([
  ['extension', extensionList, extension, ws.extension, listed],
  ['subprotocol', protocolList, subprotocol, ws.subprotocol, Array.from],
])('%s.parse', (_name, list, ours, theirs, comparable) => {
  const nearlySound = damaged(list.map(({ header }) => header));

  function outcome({ parse }, header) {
    try {
      return comparable(parse(header));
    } catch (error) {
      expect(error).toBeInstanceOf(SyntaxError);
      return 'refused';
    }
  }

  test('accepts what ws accepts, and throws only a SyntaxError on the rest', () => {
    const verdicts = new Set();
    const anyText = fc.oneof({ arbitrary: nearlySound, weight: 5 }, fc.string({ unit: 'binary' }));
    const property = fc.property(anyText, (header) => {
      const result = outcome(ours, header);
      verdicts.add(result === 'refused');
      expect(result).toEqual(outcome(theirs, header));
    });
    fc.assert(property, { ...RUNS, numRuns: 3000 });
    expect(verdicts.size).toBe(2);
  });
});
