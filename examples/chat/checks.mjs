// What a guest sends is checked here. The message of an RpcError reaches that guest.
import { RpcError } from 'fleetws/rpc';
import { DEFAULT_ROOM, HISTORY, ROOM_PATTERN } from './public/rules.mjs';

const INVALID_PARAMS = -32602;
const MAX_HISTORIES = 1000;

/** When this process last wrote to each room or inbox, oldest first. */
const written = new Map();

export function check(isValid, message) {
  if (!isValid) throw new RpcError(INVALID_PARAMS, message);
}

export function checkRoom(room) {
  const isValid = typeof room === 'string' && ROOM_PATTERN.test(room);
  check(isValid, 'A room is named with up to 24 small letters, digits and dashes.');
  return room;
}

/** One line without control characters, which would reach other people's terminals. */
export function cleanLine(what, value, limit) {
  const line = typeof value === 'string' ? value.replace(/\p{Cc}+/gu, ' ').trim() : '';
  check(line && line.length <= limit, `A ${what} has 1 to ${limit} characters.`);
  return line;
}

/** Each history takes memory until it expires, so guests may start only so many. */
export function reserveHistory(id) {
  for (const [oldest, time] of written) {
    if (time > Date.now() - HISTORY.ttl) break;
    written.delete(oldest);
  }
  const hasRoom = written.delete(id) || written.size < MAX_HISTORIES || id === DEFAULT_ROOM;
  check(hasRoom, 'There are too many conversations.');
  written.set(id, Date.now());
}
