import { Writable } from 'node:stream';
import { FallbackParser } from '../engine/fallback/parser.js';
import { createPieceTable, Piece, parserRules } from '../engine/pieces.js';
import { Head } from '../protocol/frame.js';
import { type BinaryType, convertBinary } from '../socket/inbound/binary-type.js';
import { Receiver as MessageReceiver, type ReceiverListener } from '../socket/inbound/receiver.js';
import type { SocketOptions } from '../socket/options.js';
import { Batch } from '../transport/input/batch.js';
import { guarded } from '../util/errors.js';
import { compressionOf, type Extensions } from './permessage-deflate.js';

export interface ReceiverOptions
  extends Pick<
    SocketOptions,
    | 'allowSynchronousEvents'
    | 'maxBufferedChunks'
    | 'maxFragments'
    | 'maxPayload'
    | 'skipUTF8Validation'
  > {
  binaryType?: BinaryType | undefined;
  extensions?: Extensions | undefined;
  /** Whether frames must be masked. Otherwise they must not be. */
  isServer?: boolean | undefined;
}

/** Bounds the table of pieces, which is up to eight times the size of the input. */
const PARSE_SIZE = 16 * 1024;

/**
 * Takes the bytes of a connection of your own, and emits `message`, `ping`, `pong` and `conclude`
 * (a close frame's code and reason). Unlike on a socket, no limit applies by default.
 */
export class Receiver extends Writable {
  /** Not the addon's parser, which would leak unless every user destroyed the stream. */
  readonly #parser: FallbackParser;
  readonly #receiver: MessageReceiver;
  #failure: Error | undefined;

  constructor(options: ReceiverOptions = {}) {
    super();
    const { binaryType = 'nodebuffer' } = options;
    const compression = compressionOf(options.extensions);
    const emit = (event: string, ...args: unknown[]): void =>
      guarded(() => this.emit(event, ...args));
    const listener: ReceiverListener = {
      wantsFragments: binaryType === 'fragments',
      wantsStreams: false,
      onMessage: (data, isBinary, frameEnds) =>
        emit('message', isBinary ? convertBinary(data, binaryType, frameEnds) : data, isBinary),
      onPing: (data) => emit('ping', data),
      onPong: (data) => emit('pong', data),
      onCloseFrame: (code, reason) => {
        emit('conclude', code, reason);
        this.end();
      },
      onViolation: ({ error }) => {
        this.#failure = error;
      },
      onStream() {},
      // A write that has not called back holds the writer up already.
      onBackpressure() {},
    };
    const { maxBufferedChunks = 0, maxFragments = 0, maxPayload = 0 } = options;
    const limits = {
      ...options,
      extensions: undefined,
      maxBufferedChunks,
      maxFragments,
      maxPayload,
    };
    this.#receiver = new MessageReceiver(listener, limits, compression?.decompressor, undefined);
    this.#parser = new FallbackParser(
      parserRules(
        Boolean(options.isServer),
        compression ? Head.Compressed : 0,
        !options.skipUTF8Validation,
      ),
    );
  }

  override _write(chunk: Buffer, _encoding: string, done: (error?: Error) => void): void {
    const batch = new Batch(createPieceTable(Math.min(chunk.length, PARSE_SIZE)));
    for (let at = 0; at < chunk.length; at += PARSE_SIZE) {
      const bytes = chunk.subarray(at, at + PARSE_SIZE);
      const count = this.#parser.parse(bytes, batch.pieces);
      batch.own(bytes);
      this.#receiver.receive(batch, 0, count * Piece.Stride);
    }
    this.#receiver.afterInput(() => done(this.#failure));
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    this.#receiver.stop();
    done(error);
  }
}
