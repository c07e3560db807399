import type { Command } from '../../store/store.js';
import { isStringList } from '../envelope.js';
import { malformed, unknownVersion } from '../faults.js';

/**
 * Node emits an IPC message whose `cmd` starts with NODE_ as `internalMessage`, so the
 * application's `message` listeners never see it.
 */
const COMMAND = 'NODE_FLEETWS';
export const IPC_EVENT = 'internalMessage';

/** Of the packets below. The primary passes envelopes on unread, whatever version they have. */
export const RELAY_VERSION = 1;

/**
 * What passes between an adapter and the relay. Envelopes are in base64, since IPC is JSON.
 * The relay answers a packet that has `confirm` with the same `op` and no channels. It has no `op`
 * of its own, because an earlier release in the same process would report that as malformed.
 * Only an adapter that opens with `hearsOfEnd` is told when an overflow has ended.
 */
export type Body =
  | { op: 'open'; limit: number; hearsOfEnd?: boolean }
  | { op: 'subscribe' | 'unsubscribe'; channels: string[]; confirm?: number }
  | { op: 'publish'; channels: string[]; envelope: string }
  | { op: 'deliver'; envelope: string }
  | { op: 'overflow'; hasEnded?: boolean }
  | { op: 'close' };

/** `link` tells the adapters of one process apart. */
export type Packet = Body & { cmd: typeof COMMAND; version: number; link: string };

/** The commands of topics have a `cmd` of their own, which the first release ignores. It ends in their version. */
export const STORE_COMMAND = 'NODE_FLEETWS_STORE_1';

interface StorePacket {
  cmd: typeof STORE_COMMAND;
  link: string;
  id: number;
}

/** The first release with topics does not send `knowsErased`. */
export type StoreRequest = StorePacket & { prefix: string; command: Command; knowsErased?: true };
export type StoreReply = StorePacket & { result?: unknown; error?: string };

export function isStorePacket<Kind extends StorePacket>(message: unknown): message is Kind {
  return (message as StorePacket | undefined)?.cmd === STORE_COMMAND;
}

/** Calls back later, also to say that the other process is gone. */
export type SendPacket = (
  packet: Packet | StoreRequest | StoreReply,
  done: (error?: Error | null) => void,
) => void;

export function toPacket(link: string, body: Body): Packet {
  return { cmd: COMMAND, version: RELAY_VERSION, link, ...body };
}

function isComplete(packet: Packet): boolean {
  switch (packet.op) {
    case 'open':
      return packet.limit > 0;
    case 'subscribe':
    case 'unsubscribe':
      return isStringList(packet.channels);
    case 'publish':
      return isStringList(packet.channels) && typeof packet.envelope === 'string';
    case 'deliver':
      return typeof packet.envelope === 'string';
    default:
      return packet.op === 'overflow' || packet.op === 'close';
  }
}

/** A packet, the reason why it cannot be used, or nothing if the message is someone else's. */
export function readPacket(message: unknown): Packet | Error | undefined {
  const packet = message as Packet | undefined;
  if (packet?.cmd !== COMMAND) return undefined;
  if (packet.version !== RELAY_VERSION) return unknownVersion(packet.version);
  return typeof packet.link === 'string' && isComplete(packet) ? packet : malformed();
}
