// The twin of native/codec/small_deflater.cc: the same input gives the same bytes.

import { type IndexedText, SmallLimit } from '../engine.js';
import { writeBlock } from './block-writer.js';
import { findIndexedMatches } from './indexed-matcher.js';
import { MAX_MATCH, MIN_MATCH, matches } from './match-list.js';

const CHAIN_DEPTH = 4;
const HASH_BITS = 12;
/** zlib stays this far inside its window, which is what lets 9 bits stand in for 8. */
const WINDOW_MARGIN = 262;

/** History and input, from position 1 on so that 0 can mean "none". */
const text = new Uint8Array(1 + SmallLimit.History + SmallLimit.Input);
const textView = new DataView(text.buffer);
const heads = new Uint16Array(1 << HASH_BITS);
const previous = new Uint16Array(text.length);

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
      matches.literals.counts[text[at++]]++;
      continue;
    }

    matches.add(at - literalsFrom, length, distance);
    at += length;
    literalsFrom = at;
  }
  matches.finish(stop - literalsFrom);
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
