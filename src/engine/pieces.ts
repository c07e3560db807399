/**
 * Parsers describe their input as pieces, in an Int32Array. A piece is a stretch of one frame's
 * payload, already unmasked in place, or the fault that ended parsing. A piece may be empty: it then
 * announces the frame's length. These numbers are shared with native/codec/frame_parser.h.
 */
export const enum Piece {
  /** See PieceKind. Bits 9 and up are the high half of Remaining. */
  Kind,
  /** Of a fault: its Fault. */
  Offset,
  /** Of a fault: the offending value. */
  Length,
  /** Payload bytes of this frame that are still to come. */
  Remaining,
  Stride,
}

/** The frame's first byte, with the message's opcode and reserved bits in continuation frames too. */
export const enum PieceKind {
  Opcode = 0x0f,
  /** A reserved opcode, which no piece of a frame can have. */
  Fault = 0x0b,
  Control = 0x08,
  Compressed = 0x40,
  Final = 0x80,
  FrameEnd = 0x100,
  MessageEnd = FrameEnd | Final,
  TextEnd = MessageEnd | 0x1,
  BinaryEnd = MessageEnd | 0x2,
}

export const enum ParserRule {
  ExpectMask = 1,
  CheckUtf8 = 2,
  /** Those of a frame's reserved bits that a message may have. */
  ReservedBits = 0x70,
}

/** A table with room for the pieces of any `inputs` of up to `size` bytes in all. */
export function createPieceTable(size: number, inputs = 1): Int32Array {
  return new Int32Array(((size >>> 1) + 3 * inputs) * Piece.Stride);
}

export function remainingAfter(pieces: Int32Array, at: number): number {
  return (pieces[at + Piece.Kind] >>> 9) * 2 ** 32 + (pieces[at + Piece.Remaining] >>> 0);
}

export function parserRules(masked: boolean, reservedBits: number, checkUtf8: boolean): number {
  return (
    (masked ? ParserRule.ExpectMask : 0) | (checkUtf8 ? ParserRule.CheckUtf8 : 0) | reservedBits
  );
}
