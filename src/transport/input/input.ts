import type { FrameParser } from '../../engine/engine.js';
import { createPieceTable, Piece } from '../../engine/pieces.js';
import { Fifo } from '../../util/fifo.js';
import { Batch } from './batch.js';

export interface InputListener {
  readonly traffic: { bytesReceived: number };
  /** Bytes have arrived, described by batch.pieces[from, to). The range may be empty. */
  onPieces(batch: Batch, from: number, to: number): void;
}

const MAX_PARSE_SIZE = 64 * 1024;
const batch = new Batch(createPieceTable(MAX_PARSE_SIZE));

/** In-memory streams can deliver while a listener is running. Those chunks wait their turn here. */
const nested = new Fifo<[Input, Buffer]>();
let parsing = false;

/** The incoming direction of one connection, whichever transport reads it. */
export class Input {
  bytesReadNatively = 0;
  paused = false;
  closed = false;

  constructor(
    readonly parser: FrameParser,
    private readonly listener: InputListener,
  ) {}

  /** Parses bytes that Node has read. The addon parses what it reads itself. */
  push(chunk: Buffer): void {
    if (parsing) {
      nested.push([this, chunk]);
      return;
    }
    parsing = true;
    try {
      this.parse(chunk);
      for (let next = nested.shift(); next; next = nested.shift()) next[0].parse(next[1]);
    } finally {
      parsing = false;
    }
  }

  close(): void {
    this.closed = true;
    this.parser.release();
  }

  private parse(chunk: Buffer): void {
    this.listener.traffic.bytesReceived += chunk.length;
    for (let at = 0; at < chunk.length && !this.closed; at += MAX_PARSE_SIZE) {
      const bytes = chunk.length > MAX_PARSE_SIZE ? chunk.subarray(at, at + MAX_PARSE_SIZE) : chunk;
      const count = this.parser.parse(bytes, batch.pieces);
      batch.own(bytes);
      this.listener.onPieces(batch, 0, count * Piece.Stride);
    }
  }
}
