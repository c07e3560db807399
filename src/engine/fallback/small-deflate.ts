// The twin of native/codec/small_deflater.cc: the same input gives the same bytes.

import { BufferView, EMPTY } from '../../util/bytes.js';
import { type IndexedText, SmallLimit } from '../engine.js';
import { HuffmanCode } from './huffman.js';
import { findIndexedMatches } from './indexed-matcher.js';
import {
  distanceSymbol,
  END_OF_BLOCK,
  extraBits,
  lengthExtraBits,
  lengthSymbol,
  MAX_MATCH,
  MIN_MATCH,
  matches,
} from './match-list.js';

const CHAIN_DEPTH = 4;
const HASH_BITS = 12;
/** zlib stays this far inside its window, which is what lets 9 bits stand in for 8. */
const WINDOW_MARGIN = 262;

const LENGTH_ORDER = [16, 17, 18, 0, 8, 7, 9, 6, 10, 5, 11, 4, 12, 3, 13, 2, 14, 1, 15];
/** The extra bits of the header's three symbols for runs. */
const RUN_EXTRA_BITS = [2, 3, 7];

/** History and input, from position 1 on so that 0 can mean "none". */
const text = new Uint8Array(1 + SmallLimit.History + SmallLimit.Input);
const textView = new DataView(text.buffer);
const heads = new Uint16Array(1 << HASH_BITS);
const previous = new Uint16Array(text.length);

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
  private readonly lengths = new Uint8Array(288 + 30);
  /** A symbol, with its extra bits in the high byte. */
  private readonly items = new Uint16Array(286 + 30);
  private itemCount = 0;
  private literalCount = 0;
  private distanceCount = 0;
  private orderCount = 0;

  /** Returns the number of bits that `write` will put. */
  plan(): number {
    const { code, lengths } = this;
    this.literalCount = literals.lengths.findLastIndex(Boolean) + 1;
    this.distanceCount = distances.lengths.findLastIndex(Boolean) + 1;
    lengths.set(literals.lengths);
    lengths.set(distances.lengths, this.literalCount);
    code.counts.fill(0);
    this.itemCount = 0;

    let bits = 0;
    for (let at = 0, total = this.literalCount + this.distanceCount; at < total; ) {
      const length = lengths[at];
      const repeats = length !== 0 && at > 0 && lengths[at - 1] === length;
      const longest = Math.min(length === 0 ? 138 : repeats ? 6 : 1, total - at);
      let run = 1;
      while (run < longest && lengths[at + run] === length) run++;
      if (run < 3) run = 1;
      const symbol = run === 1 ? length : repeats ? 16 : run < 11 ? 17 : 18;
      this.items[this.itemCount++] = symbol | (run === 1 ? 0 : (run - (run < 11 ? 3 : 11)) << 8);
      code.counts[symbol]++;
      if (run > 1) bits += RUN_EXTRA_BITS[symbol - 16];
      at += run;
    }
    bits += code.fit(7);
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
      if (symbol >= 16) out.put(this.items[i] >> 8, RUN_EXTRA_BITS[symbol - 16]);
    }
  }
}

const header = new DynamicHeader();

/** Links each position before `stop` to the last one before it with the same hash. */
function buildChains(stop: number): void {
  heads.fill(0);
  for (let at = 1; at < stop; at++) {
    const hash = Math.imul(textView.getInt32(at, true), 0x9e3779b1) >>> (32 - HASH_BITS);
    previous[at] = heads[hash];
    heads[hash] = at;
  }
}

/** Fills `matches` for text[start, stop). */
function findMatches(start: number, stop: number, maxDistance: number): void {
  // Positions from `tail` on have too few bytes left to be hashed.
  const tail = stop - MIN_MATCH + 1;
  buildChains(tail);

  let literalsFrom = start;
  for (let at = start; at < stop; ) {
    let length = MIN_MATCH - 1;
    let distance = 0;
    const limit = Math.min(MAX_MATCH, stop - at);
    let candidate = at < tail ? previous[at] : 0;
    for (let tries = 0; tries < CHAIN_DEPTH && candidate !== 0; tries++) {
      if (at - candidate > maxDistance) break;
      let common = 0;
      while (common < limit && text[candidate + common] === text[at + common]) common++;
      if (common > length) {
        length = common;
        distance = at - candidate;
      }
      candidate = previous[candidate];
    }
    if (distance === 0) {
      literals.counts[text[at++]]++;
      continue;
    }

    matches.add(at - literalsFrom, length, distance);
    at += length;
    literalsFrom = at;
  }
  matches.finish(stop - literalsFrom);
}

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

export function deflateSmall(input: Uint8Array, history: Uint8Array, windowBits: number): Buffer {
  const start = 1 + Math.min(history.length, SmallLimit.History);
  if (start > 1) text.set(history.subarray(-SmallLimit.History), 1);
  text.set(input, start);
  matches.clear();
  findMatches(start, start + input.length, (1 << windowBits) - WINDOW_MARGIN);
  return writeBlock(input);
}

export function deflateIndexed(source: IndexedText, windowBits: number): Buffer {
  matches.clear();
  findIndexedMatches(source, (1 << windowBits) - WINDOW_MARGIN);
  return writeBlock(source.text.subarray(source.text.length - source.inputSize));
}

function writeBlock(input: Uint8Array): Buffer {
  const dynamicBits = literals.fit(15) + distances.fit(15) + header.plan();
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
