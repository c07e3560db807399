import { Blob } from 'node:buffer';

export type RawData = Buffer | ArrayBuffer | Buffer[];

export const BINARY_TYPES = ['nodebuffer', 'arraybuffer', 'fragments', 'blob'] as const;
export type BinaryType = (typeof BINARY_TYPES)[number];

/** A binary message in the form that `binaryType` asks for. */
export function convertBinary(
  data: Buffer,
  type: BinaryType,
  frameEnds: number[] | undefined,
): Buffer | Buffer[] | ArrayBufferLike | Blob {
  switch (type) {
    case 'arraybuffer': {
      const { buffer, byteOffset, length } = data;
      const exact = length > 0 && buffer.byteLength === length;
      return exact ? buffer : buffer.slice(byteOffset, byteOffset + length);
    }
    case 'fragments':
      return (frameEnds ?? [data.length])
        .map((end, i, ends) => data.subarray(i === 0 ? 0 : ends[i - 1], end))
        .filter((fragment) => fragment.length > 0);
    case 'blob':
      return new Blob([data]);
    default:
      return data;
  }
}
