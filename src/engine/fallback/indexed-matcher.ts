// The twin of native/codec/indexed_matcher.cc, which explains the method: the same input gives the
// same matches.

import { type IndexedText, SmallLimit } from '../engine.js';
import { MAX_MATCH, MIN_MATCH, matches } from './match-list.js';

const WORD = 8;
const WAYS = 4;
const SHORT_BITS = 11;
const LONG_BITS = 12;
const FAR_FOR_SHORTEST = 4096;
const MAX_SEARCHED_TWICE = 1024;

/** A row is two of these numbers. For each position of the input: its short row, then its long row. */
const rows = new Int32Array(4 * SmallLimit.Input);

/** The search at one position. */
let bestLength = 0;
let bestDistance = 0;

function push(index: Int32Array, row: number, position: number, copyAt: number): void {
  const newer = index[2 * row];
  const older = index[2 * row + 1];
  rows[copyAt] = newer;
  rows[copyAt + 1] = older;
  index[2 * row] = (newer << 16) | position;
  index[2 * row + 1] = (older << 16) | (newer >>> 16);
}

function addToIndex({ text, inputSize, index, origin, indexed }: IndexedText, tail: number): void {
  const view = new DataView(text.buffer, text.byteOffset, text.length);
  const start = text.length - inputSize;
  for (let at = indexed; at < tail; at++) {
    const low = Math.imul(view.getInt32(at, true), 0x9e3779b1);
    const both = low + Math.imul(view.getInt32(at + 4, true), 0x85ebca6b);
    const position = (origin + at) & 0xffff;
    const copyAt = 4 * Math.max(at - start, 0);
    push(index, low >>> (32 - SHORT_BITS), position, copyAt);
    push(index, (1 << SHORT_BITS) + (both >>> (32 - LONG_BITS)), position, copyAt + 2);
  }
}

function tryDistance(text: Uint8Array, at: number, distance: number, limit: number): void {
  let length = 0;
  while (length < limit && text[at + length - distance] === text[at + length]) length++;
  if (length < bestLength || (length === bestLength && distance > bestDistance)) return;
  bestLength = length;
  bestDistance = distance;
}

function tryRow(
  text: Uint8Array,
  at: number,
  row: number,
  position: number,
  reach: number,
  limit: number,
): void {
  for (let way = 0; way < WAYS; way++) {
    const distance = (position - (rows[row + (way >> 1)] >> (16 * (way & 1)))) & 0xffff;
    if (distance !== 0 && distance <= reach) tryDistance(text, at, distance, limit);
  }
}

/** Fills `matches` for the input. */
export function findIndexedMatches(source: IndexedText, maxDistance: number): void {
  const { text, inputSize, origin } = source;
  const stop = text.length;
  const start = stop - inputSize;
  const tail = stop - (WORD - 1);
  addToIndex(source, tail);

  const { counts } = matches.literals;
  let at = start;
  let literalsFrom = start;
  while (at < tail) {
    const reach = Math.min(at, maxDistance);
    const limit = Math.min(MAX_MATCH, stop - at);
    const row = 4 * (at - start);
    bestLength = 0;
    tryRow(text, at, row, origin + at, reach, WORD - 1);
    if (bestLength >= MIN_MATCH) {
      if (bestLength === WORD - 1) tryDistance(text, at, bestDistance, limit);
      tryRow(text, at, row + 2, origin + at, reach, limit);
    }
    const shift = bestLength - (WORD - 1);
    if (inputSize <= MAX_SEARCHED_TWICE && shift > 0 && at + shift < tail) {
      tryRow(text, at, row + 4 * shift + 2, origin + at + shift, reach, limit);
    }

    let length = bestLength;
    if (length < MIN_MATCH || (length === MIN_MATCH && bestDistance > FAR_FOR_SHORTEST)) {
      counts[text[at++]]++;
      continue;
    }
    const earliest = Math.max(literalsFrom, bestDistance);
    while (at > earliest && length < MAX_MATCH && text[at - 1] === text[at - 1 - bestDistance]) {
      counts[text[--at]]--;
      length++;
    }
    matches.add(at - literalsFrom, length, bestDistance);
    at += length;
    literalsFrom = at;
  }
  while (at < stop) counts[text[at++]]++;
  matches.finish(stop - literalsFrom);
}
