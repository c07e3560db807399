import { BufferView } from '../util/bytes.js';
import type { Addon } from './addon.js';
import { type Engine, type FrameParser, SyncLimit } from './engine.js';
import { maskBytewise } from './fallback/mask.js';
import * as zlib from './fallback/zlib.js';

/** Below this size, masking in JavaScript costs less than the call into the addon. */
const MIN_NATIVE_MASK = 128;

class NativeParser implements FrameParser {
  constructor(
    private readonly addon: Addon,
    readonly id: number,
  ) {}

  parse(bytes: Uint8Array, pieces: Int32Array): number {
    return this.addon.parse(this.id, bytes, pieces);
  }

  release(): void {
    this.addon.releaseParser(this.id);
  }
}

export function createNativeEngine(addon: Addon): Engine {
  const output = Buffer.allocUnsafeSlow(SyncLimit.InflateOutput + 1);
  const { buffer: memory, byteOffset } = output;

  return {
    name: 'native',
    io: addon.io,
    createParser: (rules) => new NativeParser(addon, addon.createParser(rules)),
    willFill: addon.preferHugePages,
    returnFreeMemory: addon.returnFreeMemory,
    sendQueueSize: addon.sendQueueSize,

    mask(bytes, start, stop, key) {
      if (stop - start < MIN_NATIVE_MASK) maskBytewise(bytes, start, stop, key);
      else addon.mask(bytes, start, stop, key);
    },

    inflate(input, history, limit) {
      const size = addon.inflate(input, history, output, limit + 1);
      return size < 0 ? undefined : new BufferView(memory, byteOffset, size);
    },

    deflateSmall(input, history, windowBits) {
      return new BufferView(
        memory,
        byteOffset,
        addon.deflateSmall(input, history, output, windowBits),
      );
    },

    deflateIndexed({ text, inputSize, index, origin, indexed }, windowBits) {
      const size = addon.deflateIndexed(
        text,
        inputSize,
        index,
        origin,
        indexed,
        output,
        windowBits,
      );
      return new BufferView(memory, byteOffset, size);
    },

    deflate(input, history, settings) {
      const { level, windowBits, memLevel, strategy } = settings;
      const size = addon.deflate(input, history, output, level, windowBits, memLevel, strategy);
      // node:zlib has the words for whatever is wrong with the settings.
      if (size < 0) return zlib.deflate(input, history, settings);
      return new BufferView(memory, byteOffset, size);
    },
  };
}
