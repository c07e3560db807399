// The twin of native/codec/block_writer.cc: the same matches give the same bytes.

import { BufferView, EMPTY } from '../../util/bytes.js';
import { SmallLimit } from '../engine.js';
import { HuffmanCode } from './huffman.js';
import {
  distanceSymbol,
  END_OF_BLOCK,
  extraBits,
  lengthExtraBits,
  lengthSymbol,
  matches,
} from './match-list.js';

/** With fewer symbols than this, a dynamic block hardly ever earns back its header. */
const MIN_DYNAMIC = 48;

const LENGTH_ORDER = [16, 17, 18, 0, 8, 7, 9, 6, 10, 5, 11, 4, 12, 3, 13, 2, 14, 1, 15];

const { literals, distances, sequences } = matches;
const fixedLiterals = new HuffmanCode(288);
const fixedDistances = new HuffmanCode(30);
fixedLiterals.lengths.fill(8).fill(9, 144, 256).fill(7, 256, 280);
fixedDistances.lengths.fill(5);
fixedLiterals.assignWords();
fixedDistances.assignWords();

class BitWriter {
  private readonly bytes = new Uint8Array(SmallLimit.Input + 32);
  private readonly memory = this.bytes.buffer;
  private size = 0;
  private pending = 0;
  private count = 0;

  /** At most 16 bits at a time. */
  put(bits: number, count: number): void {
    this.pending |= bits << this.count;
    this.count += count;
    this.bytes[this.size] = this.pending;
    this.bytes[this.size + 1] = this.pending >> 8;
    this.size += this.count >> 3;
    this.pending >>= this.count & ~7;
    this.count &= 7;
  }

  putSymbol(code: HuffmanCode, symbol: number): void {
    this.put(code.words[symbol], code.lengths[symbol]);
  }

  putStoredBlock(input: Uint8Array): void {
    this.put(0, 3);
    this.put(0, -this.count & 7);
    this.put(input.length, 16);
    this.put(~input.length & 0xffff, 16);
    this.bytes.set(input, this.size);
    this.size += input.length;
  }

  take(): Buffer {
    const output = new BufferView(this.memory, 0, this.size);
    this.size = 0;
    return output;
  }
}

const out = new BitWriter();

/** How a dynamic block describes its two codes (RFC 1951, section 3.2.7). */
class DynamicHeader {
  private readonly code = new HuffmanCode(19);
  /** A symbol, with its extra bits in the high byte. */
  private readonly items = new Uint16Array(286 + 30);
  private itemCount = 0;
  private literalCount = 0;
  private distanceCount = 0;
  private orderCount = 0;

  /** Returns the number of bits that `write` will put. */
  plan(): number {
    const { code } = this;
    code.counts.fill(0);
    this.itemCount = 0;
    this.literalCount = this.describe(literals.lengths);
    this.distanceCount = this.describe(distances.lengths);
    const bits = code.fit(7) + 3 * code.counts[17] + 7 * code.counts[18];
    this.orderCount = Math.max(LENGTH_ORDER.findLastIndex((at) => code.lengths[at]) + 1, 4);
    return bits + 14 + 3 * this.orderCount;
  }

  write(): void {
    this.code.assignWords();
    out.put(this.literalCount - 257, 5);
    out.put(this.distanceCount - 1, 5);
    out.put(this.orderCount - 4, 4);
    for (let i = 0; i < this.orderCount; i++) out.put(this.code.lengths[LENGTH_ORDER[i]], 3);
    for (let i = 0; i < this.itemCount; i++) {
      const symbol = this.items[i] & 0xff;
      out.putSymbol(this.code, symbol);
      if (symbol >= 17) out.put(this.items[i] >> 8, symbol === 17 ? 3 : 7);
    }
  }

  /** Lists the lengths up to the last in use, and returns how many. Only zeros make runs. */
  private describe(lengths: Uint8Array): number {
    let next = 0;
    for (let symbol = 0; symbol < lengths.length; symbol++) {
      if (lengths[symbol] === 0) continue;
      let zeros = symbol - next;
      for (; zeros > 138; zeros -= 138) this.add(18, 127);
      if (zeros >= 11) this.add(18, zeros - 11);
      else if (zeros >= 3) this.add(17, zeros - 3);
      else for (; zeros > 0; zeros--) this.add(0, 0);
      this.add(lengths[symbol], 0);
      next = symbol + 1;
    }
    return next;
  }

  private add(symbol: number, extra: number): void {
    this.items[this.itemCount++] = symbol | (extra << 8);
    this.code.counts[symbol]++;
  }
}

const header = new DynamicHeader();

function writeSymbols(
  literalCode: HuffmanCode,
  distanceCode: HuffmanCode,
  input: Uint8Array,
): void {
  for (let at = 0, i = 0; ; i += 3) {
    for (const stop = at + sequences[i]; at < stop; at++) out.putSymbol(literalCode, input[at]);
    const length = sequences[i + 1];
    if (length === 0) break;
    const distance = sequences[i + 2];
    const lengthExtra = lengthExtraBits(length);
    const distanceExtra = extraBits(distance - 1, 1);
    out.putSymbol(literalCode, lengthSymbol(length, lengthExtra));
    out.put((length - 3) & ((1 << lengthExtra) - 1), lengthExtra);
    out.putSymbol(distanceCode, distanceSymbol(distance, distanceExtra));
    out.put((distance - 1) & ((1 << distanceExtra) - 1), distanceExtra);
    at += length;
  }
  out.putSymbol(literalCode, END_OF_BLOCK);
}

/** Writes `input`, as `matches` splits it, in one block and a sync flush. */
export function writeBlock(input: Uint8Array): Buffer {
  const dynamicBits =
    matches.symbolCount < MIN_DYNAMIC
      ? Number.POSITIVE_INFINITY
      : literals.fit(15) + distances.fit(15) + header.plan();
  const fixedBits =
    fixedLiterals.bitsFor(literals.counts) + fixedDistances.bitsFor(distances.counts);

  if (Math.min(dynamicBits, fixedBits) + matches.extraBits > (input.length + 4) * 8) {
    out.putStoredBlock(input);
  } else if (fixedBits <= dynamicBits) {
    out.put(0b010, 3);
    writeSymbols(fixedLiterals, fixedDistances, input);
  } else {
    out.put(0b100, 3);
    header.write();
    literals.assignWords();
    distances.assignWords();
    writeSymbols(literals, distances, input);
  }
  out.putStoredBlock(EMPTY);
  return out.take();
}
