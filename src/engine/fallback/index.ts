import type { Engine } from '../engine.js';
import { mask } from './mask.js';
import { FallbackParser } from './parser.js';
import { deflateIndexed, deflateSmall } from './small-deflate.js';
import { deflate, inflate } from './zlib.js';

export const fallbackEngine: Engine = {
  name: 'fallback',
  io: undefined,
  createParser: (rules) => new FallbackParser(rules),
  mask,
  inflate,
  deflate,
  deflateSmall,
  deflateIndexed,
  willFill() {},
  returnFreeMemory() {},
};
