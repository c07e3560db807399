// The engines' kernels against Node's own, on every instruction set that this processor has.

import { isUtf8 } from 'node:buffer';
import { createRequire } from 'node:module';
import { constants, inflateRawSync } from 'node:zlib';
import fc from 'fast-check';
import { beforeAll, describe, expect, test } from 'vitest';
import { noise } from '../support/data.mts';

const require = createRequire(import.meta.url);
const addon = require('../../dist/engine/addon.js').loadAddon();
const native = require('../../dist/engine/native.js').createNativeEngine(addon);
const fallback = require('../../dist/engine/fallback/index.js').fallbackEngine;
const { Utf8Validator } = require('../../dist/engine/utf8.js');

const seeded = (numRuns) => ({ seed: 7692, numRuns });

function validInSteps(bytes) {
  const validator = new Utf8Validator();
  return validator.feed(bytes, 0, bytes.length) && validator.atBoundary;
}

test('the portable kernels are always there, behind any vector ones', () => {
  const vector = { x64: ['avx512', 'avx2'], arm64: ['neon'] }[process.arch] ?? [];
  const kernels = addon.listKernels();
  expect(kernels).toEqual([...vector, 'portable'].slice(-kernels.length));
  expect(kernels.at(-1)).toBe('portable');
});

describe.each([...addon.listKernels(), 'fallback'])('%s', (name) => {
  const kernels = name === 'fallback' ? { mask: fallback.mask, isUtf8: validInSteps } : addon;
  beforeAll(() => name !== 'fallback' && addon.useKernels(name));

  test('masks exactly the range it is given, at every size and alignment', () => {
    const key = [0x12, 0xb4, 0x56, 0xf8];
    const original = Buffer.from(Array.from({ length: 330 }, (_, i) => i * 7));
    for (let start = 0; start < 9; start++) {
      for (let stop = start; stop < 320; stop++) {
        const bytes = Buffer.from(original);
        kernels.mask(bytes, start, stop, Buffer.from(key).readInt32LE());
        const expected = original.map((byte, i) =>
          i >= start && i < stop ? byte ^ key[(i - start) % 4] : byte,
        );
        if (!bytes.equals(expected)) expect.fail(`wrong for [${start}, ${stop})`);
      }
    }
  });

  test('judges every kind of sequence, on both sides of each vector boundary', () => {
    const edges = [0x00, 0x7f, 0x80, 0x8f, 0x90, 0x9f, 0xa0, 0xbf, 0xc0, 0xc2, 0xe0, 0xf0, 0xff];
    let valid = 0;
    for (const [at, size] of [
      [0, 4],
      [13, 17],
      [30, 70],
      [60, 64],
      [62, 200],
      [125, 129],
    ]) {
      const bytes = Buffer.alloc(size, 'a');
      for (let first = 0x7f; first <= 0xff; first++) {
        for (const second of edges) {
          for (const rest of [
            [0x80, 0xbf],
            [0xbf, 0x61],
            [0x61, 0x80],
            [0x61, 0x61],
            [0x80, 0xc2],
          ]) {
            bytes.set([first, second, ...rest], at);
            if (kernels.isUtf8(bytes) !== isUtf8(bytes)) expect.fail(bytes.toString('hex'));
            valid += Number(isUtf8(bytes));
          }
        }
      }
    }
    expect(valid).toBeGreaterThan(1000);
  });

  test('agrees on text that is cut short or has one wrong byte', () => {
    const text = fc.string({ unit: 'binary', maxLength: 120, size: 'max' });
    const property = fc.property(text, fc.nat(), fc.nat(255), (string, place, byte) => {
      const bytes = Buffer.from(string);
      const at = place % (bytes.length + 1);
      expect(kernels.isUtf8(bytes)).toBe(true);
      expect(kernels.isUtf8(bytes.subarray(0, at))).toBe(isUtf8(bytes.subarray(0, at)));
      bytes[at] = byte;
      expect(kernels.isUtf8(bytes)).toBe(isUtf8(bytes));
    });
    fc.assert(property, seeded(2000));
  });
});

describe('the encoder for small messages', () => {
  /** Checks that both engines give the same bytes, and that zlib gets `input` back from them. */
  function roundTrip(input, history, windowBits) {
    const output = Buffer.from(native.deflateSmall(input, history, windowBits));
    expect(fallback.deflateSmall(input, history, windowBits).equals(output)).toBe(true);
    const inflated = inflateRawSync(output, {
      // With the least output per step, zlib must find every match in its window.
      chunkSize: constants.Z_MIN_CHUNK,
      windowBits: windowBits === 9 ? 8 : windowBits,
      dictionary: history.length > 0 ? history : undefined,
      finishFlush: constants.Z_SYNC_FLUSH,
    });
    expect(inflated.equals(input)).toBe(true);
    expect(output.subarray(-4).toString('hex')).toBe('0000ffff');
    return output.length;
  }

  const NONE = Buffer.alloc(0);

  test('round-trips repetitive input with any history and window', () => {
    const words = fc.array(fc.uint8Array({ maxLength: 40 }), { minLength: 1, maxLength: 30 });
    const picks = fc.array(fc.nat(), { maxLength: 1500, size: 'max' });
    const bits = fc.integer({ min: 9, max: 15 });
    const property = fc.property(words, picks, fc.nat(4096), bits, (list, order, size, window) => {
      const all = Buffer.concat(order.map((pick) => list[pick % list.length]));
      const cut = Math.max(all.length - size, 0);
      roundTrip(all.subarray(cut), all.subarray(0, cut), window);
    });
    fc.assert(property, seeded(400));
  });

  test('round-trips random input over alphabets of any size, growing it by 10 bytes at most', () => {
    const bytes = fc.uint8Array({ maxLength: 4096, size: 'max' });
    const property = fc.property(bytes, fc.integer({ min: 1, max: 256 }), (raw, alphabet) => {
      const input = Buffer.from(raw.map((byte) => byte % alphabet));
      expect(roundTrip(input, NONE, 15)).toBeLessThanOrEqual(input.length + 10);
    });
    fc.assert(property, seeded(200));
  });

  test('with an index, gives the same bytes in both engines over a whole connection', () => {
    const words = fc.array(fc.uint8Array({ maxLength: 40 }), { minLength: 1, maxLength: 60 });
    const sizes = fc.array(fc.nat(4096), { minLength: 20, maxLength: 60 });
    const property = fc.property(words, sizes, fc.nat(0xffff), (list, lengths, first) => {
      const picks = noise(20_000, `${first}`);
      const all = Buffer.concat(Array.from(picks, (pick) => list[pick % list.length]));
      const indexes = [native, fallback].map(() => new Int32Array(12 * 1024));
      let stop = 0;
      for (const inputSize of lengths) {
        if (stop + inputSize > all.length) break;
        const from = Math.max(stop + inputSize - 32_768, 0);
        const history = all.subarray(from, stop);
        stop += inputSize;
        const text = all.subarray(from, stop);
        const source = {
          text,
          inputSize,
          origin: (first + from) % 0x10000,
          indexed: Math.max(history.length - 7, 0),
        };
        const [ours, twin] = [native, fallback].map((engine, at) =>
          Buffer.from(engine.deflateIndexed({ ...source, index: indexes[at] }, 15)),
        );
        expect(twin.equals(ours)).toBe(true);
        const options = {
          dictionary: history.length > 0 ? history : undefined,
          finishFlush: constants.Z_SYNC_FLUSH,
        };
        expect(inflateRawSync(ours, options).equals(text.subarray(history.length))).toBe(true);
      }
    });
    fc.assert(property, seeded(25));
  });

  test('round-trips runs of every length', () => {
    for (let size = 0; size < 600; size++) roundTrip(Buffer.alloc(size, 'x'), NONE, 15);
    expect(roundTrip(Buffer.alloc(4096), NONE, 15)).toBeLessThan(40);
  });

  test('keeps codes within their longest length when counts are skewed', () => {
    const { HuffmanCode } = require('../../dist/engine/fallback/huffman.js');
    const code = new HuffmanCode(19);
    code.counts.set([1, 1]);
    for (let i = 2; i < 19; i++) code.counts[i] = code.counts[i - 1] + code.counts[i - 2];
    code.fit(7);
    expect(Math.max(...code.lengths)).toBeLessThanOrEqual(7);
    expect(code.lengths.reduce((sum, length) => sum + 2 ** -length, 0)).toBe(1);
  });
});
