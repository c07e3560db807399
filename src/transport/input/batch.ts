import { markAsUntransferable } from 'node:worker_threads';
import { Piece, PieceKind } from '../../engine/pieces.js';
import { BufferView, EMPTY, unpooledCopy } from '../../util/bytes.js';
import { allocateMessage } from './message-memory.js';

/** Small messages share slabs of this size, which is therefore the most that one can pin. */
const SLAB_SIZE = 8 * 1024;
const MAX_POOLED = SLAB_SIZE / 2;

let slab: Buffer = EMPTY;
let slabMemory: ArrayBufferLike = EMPTY.buffer;
let slabUsed = SLAB_SIZE;

function makeRoomInSlab(size: number): void {
  if (SLAB_SIZE - slabUsed > size) return;
  slab = Buffer.allocUnsafeSlow(SLAB_SIZE);
  slabMemory = slab.buffer;
  slabUsed = 0;
  // Moving it to a worker would empty the other messages in it.
  markAsUntransferable(slabMemory);
}

/** A copy of `bytes` that the application may keep. */
export function copyForUser(bytes: Uint8Array): Buffer {
  if (bytes.length > MAX_POOLED) {
    const copy = allocateMessage(bytes.length);
    copy.set(bytes);
    return copy;
  }
  makeRoomInSlab(bytes.length);
  slab.set(bytes, slabUsed);
  slabUsed += bytes.length;
  return new BufferView(slabMemory, slabUsed - bytes.length, bytes.length);
}

/** Received bytes and the pieces that describe them. It is valid only while it is being handled. */
export class Batch {
  private memory: ArrayBufferLike = EMPTY.buffer;
  private base = 0;
  private size = 0;
  /** The size of `memory` if nothing will overwrite it, or else infinity. */
  private pinned = Number.POSITIVE_INFINITY;
  /** Bytes up to `copiedTo` have been copied to `copy`, where they lie `copyShift` further on. */
  private copy: ArrayBufferLike = EMPTY.buffer;
  private copiedTo = -1;
  private copyShift = 0;

  constructor(readonly pieces: Int32Array) {}

  /** The memory that a kept batch holds. */
  get footprint(): number {
    return this.size + this.pieces.byteLength;
  }

  /** Points the batch at memory that the next read will overwrite. */
  pointAt(memory: ArrayBufferLike, size: number): void {
    this.memory = memory;
    this.base = 0;
    this.size = size;
    this.copiedTo = -1;
  }

  /** Points the batch at bytes that are ours to give away. */
  own(bytes: Uint8Array): void {
    this.pointAt(bytes.buffer, bytes.length);
    this.base = bytes.byteOffset;
    this.pinned = this.memory.byteLength;
  }

  /** A view that must not outlive the batch. */
  view(offset: number, length: number): Buffer {
    return new BufferView(this.memory, this.base + offset, length);
  }

  /** Bytes that the application may keep. Offsets must rise from call to call. */
  take(offset: number, length: number): Buffer {
    if (offset + length > this.copiedTo) {
      // Only the last message may have the memory itself, since its new owner could transfer it.
      const givable =
        offset + length === this.size && this.pinned <= Math.max(SLAB_SIZE, 2 * length);
      if (givable) return this.view(offset, length);
      if (length > MAX_POOLED) return copyForUser(this.view(offset, length));
      this.copyAhead(offset, length);
    }
    return new BufferView(this.copy, offset + this.copyShift, length);
  }

  /** A batch of pieces[from, to) that stays valid. */
  keep(from: number, to: number): Batch {
    const pieces = this.pieces.slice(from, to);
    const start = pieces[Piece.Offset];
    let stop = start;
    for (let at = 0; at < pieces.length && pieces[at] !== PieceKind.Fault; at += Piece.Stride) {
      stop = pieces[at + Piece.Offset] + pieces[at + Piece.Length];
      pieces[at + Piece.Offset] -= start;
    }
    const kept = new Batch(pieces);
    kept.own(stop > start ? unpooledCopy(this.view(start, stop - start)) : EMPTY);
    return kept;
  }

  /** One copy that fills the slab serves the many messages that follow, too. */
  private copyAhead(offset: number, length: number): void {
    makeRoomInSlab(length);
    const size = Math.min(this.size - offset, SLAB_SIZE - slabUsed);
    slab.set(this.view(offset, size), slabUsed);
    this.copy = slabMemory;
    this.copyShift = slabUsed - offset;
    this.copiedTo = offset + size;
    slabUsed += size;
  }
}
