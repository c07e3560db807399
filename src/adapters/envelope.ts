import type { AdapterMessage } from '../server/adapter.js';
import { MAX_KEY_LENGTH } from '../socket/outbound/latest-queue.js';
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
  /** It is an announcement, whose data is a key in UTF-16LE, which keeps any string intact. */
  Announcement = 4,
  /** The message has a key, which the sequence before it has announced. */
  Keyed = 8,
}

/** Two for each character that the option `latest` allows. */
const MAX_KEY_SIZE = 2 * MAX_KEY_LENGTH;

/** A message on its way between servers. */
export interface Envelope {
  /** The publishing server: ORIGIN_SIZE random bytes, in hexadecimal. */
  readonly origin: string;
  /** Rises with each message of that server. */
  readonly sequence: number;
  readonly message: AdapterMessage;
}

/** The message lacks its `latest`. If `isKeyed`, an announcement has brought that. */
export interface ReceivedEnvelope extends Envelope {
  readonly isKeyed: boolean;
}

/**
 * The `latest` of the message with the next sequence. A broadcast has no place for it that earlier
 * releases would skip. They take this for a message to no rooms, and deliver it to nobody.
 */
export interface Announcement extends Omit<Envelope, 'message'> {
  readonly key: string;
}

export function encodeEnvelope({ origin, sequence, message }: Envelope, slabs: Slabs): Buffer {
  const rooms = message.rooms ? JSON.stringify(message.rooms) : '';
  const roomsSize = Buffer.byteLength(rooms);
  const bytes = slabs.allocate(At.Rooms + roomsSize + message.data.length);
  bytes[At.Magic] = MAGIC;
  bytes[At.Version] = VERSION;
  bytes[At.Flags] = (message.isBinary ? Flag.Binary : 0) | (message.compress ? Flag.Compress : 0);
  if (message.latest !== undefined) bytes[At.Flags] |= Flag.Keyed;
  bytes.write(origin, At.Origin, 'hex');
  bytes.writeUIntBE(sequence, At.Sequence, SEQUENCE_SIZE);
  bytes.writeUInt32BE(roomsSize, At.RoomsSize);
  bytes.write(rooms, At.Rooms);
  bytes.set(message.data, At.Rooms + roomsSize);
  return bytes;
}

export function encodeAnnouncement({ origin, sequence, key }: Announcement, slabs: Slabs): Buffer {
  const message = { rooms: [], data: Buffer.from(key, 'utf16le'), isBinary: true, compress: false };
  const bytes = encodeEnvelope({ origin, sequence, message }, slabs);
  bytes[At.Flags] |= Flag.Announcement;
  return bytes;
}

/** The envelope in `bytes`, or the reason why there is none. */
export function decodeEnvelope(bytes: Buffer): ReceivedEnvelope | Announcement | Error {
  if (bytes.length <= At.Version || bytes[At.Magic] !== MAGIC) return malformed();
  if (bytes[At.Version] !== VERSION) return unknownVersion(bytes[At.Version]);
  if (bytes.length < At.Rooms) return malformed();
  const dataStart = At.Rooms + bytes.readUInt32BE(At.RoomsSize);
  if (dataStart > bytes.length) return malformed();
  const rooms = dataStart > At.Rooms ? parseRooms(bytes.subarray(At.Rooms, dataStart)) : undefined;
  if (rooms === null) return malformed();
  const origin = bytes.toString('hex', At.Origin, At.Sequence);
  const sequence = bytes.readUIntBE(At.Sequence, SEQUENCE_SIZE);
  if (bytes[At.Flags] & Flag.Announcement) {
    const size = bytes.length - dataStart;
    if (rooms?.length !== 0 || size > MAX_KEY_SIZE || size % 2 !== 0) return malformed();
    return { origin, sequence, key: bytes.toString('utf16le', dataStart) };
  }
  return {
    origin,
    sequence,
    isKeyed: (bytes[At.Flags] & Flag.Keyed) !== 0,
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
