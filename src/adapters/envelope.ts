import type { AdapterMessage } from '../server/adapter.js';
import { malformed, unknownVersion } from './faults.js';
import type { Slabs } from './slabs.js';

/** Every layout starts with these two, so that any release can tell a newer one from garbage. */
const MAGIC = 0xf1;
const VERSION = 1;

/** Where the fields start. The rooms are JSON, which keeps any string intact; the data follows. */
const enum At {
  Magic = 0,
  Version = 1,
  Flags = 2,
  Origin = 3,
  Sequence = 11,
  RoomsSize = 17,
  Rooms = 21,
}

export const HEADER_SIZE: number = At.Rooms;
export const ORIGIN_SIZE: number = At.Sequence - At.Origin;
const SEQUENCE_SIZE = At.RoomsSize - At.Sequence;

const enum Flag {
  Binary = 1,
  Compress = 2,
}

/** A message on its way between servers. */
export interface Envelope {
  /** The publishing server: ORIGIN_SIZE random bytes, in hexadecimal. */
  readonly origin: string;
  /** Rises with each message of that server. */
  readonly sequence: number;
  readonly message: AdapterMessage;
}

export function encodeEnvelope({ origin, sequence, message }: Envelope, slabs: Slabs): Buffer {
  const rooms = message.rooms ? JSON.stringify(message.rooms) : '';
  const roomsSize = Buffer.byteLength(rooms);
  const bytes = slabs.allocate(At.Rooms + roomsSize + message.data.length);
  bytes[At.Magic] = MAGIC;
  bytes[At.Version] = VERSION;
  bytes[At.Flags] = (message.isBinary ? Flag.Binary : 0) | (message.compress ? Flag.Compress : 0);
  bytes.write(origin, At.Origin, 'hex');
  bytes.writeUIntBE(sequence, At.Sequence, SEQUENCE_SIZE);
  bytes.writeUInt32BE(roomsSize, At.RoomsSize);
  bytes.write(rooms, At.Rooms);
  bytes.set(message.data, At.Rooms + roomsSize);
  return bytes;
}

/** The envelope in `bytes`, or the reason why there is none. */
export function decodeEnvelope(bytes: Buffer): Envelope | Error {
  if (bytes.length <= At.Version || bytes[At.Magic] !== MAGIC) return malformed();
  if (bytes[At.Version] !== VERSION) return unknownVersion(bytes[At.Version]);
  if (bytes.length < At.Rooms) return malformed();
  const dataStart = At.Rooms + bytes.readUInt32BE(At.RoomsSize);
  if (dataStart > bytes.length) return malformed();
  const rooms = dataStart > At.Rooms ? parseRooms(bytes.subarray(At.Rooms, dataStart)) : undefined;
  if (rooms === null) return malformed();
  return {
    origin: bytes.toString('hex', At.Origin, At.Sequence),
    sequence: bytes.readUIntBE(At.Sequence, SEQUENCE_SIZE),
    message: {
      rooms,
      data: bytes.subarray(dataStart),
      isBinary: (bytes[At.Flags] & Flag.Binary) !== 0,
      compress: (bytes[At.Flags] & Flag.Compress) !== 0,
    },
  };
}

export function isStringList(value: unknown): value is string[] {
  return Array.isArray(value) && value.every((item) => typeof item === 'string');
}

function parseRooms(json: Buffer): string[] | null {
  try {
    const rooms: unknown = JSON.parse(json.toString());
    return isStringList(rooms) ? rooms : null;
  } catch {
    return null;
  }
}
