// What a guest sends is checked here. The message of an RpcError reaches that guest.
import { RpcError } from 'fleetws/rpc';
import {
  DEFAULT_ROOM,
  HISTORY,
  INVALID_PARAMS,
  isRoom,
  problemOf,
  ROOM_RULE,
  toLine,
  USER_PATTERN,
} from './public/rules.mjs';

const MAX_HISTORIES = 1000;

/** When this process last wrote to each room or inbox, oldest first. */
const written = new Map();

export function check(isValid, message) {
  if (!isValid) throw new RpcError(INVALID_PARAMS, message);
}

export function checkRoom(room) {
  check(isRoom(room), ROOM_RULE);
  return room;
}

export function checkUser(user) {
  check(typeof user === 'string' && USER_PATTERN.test(user), 'That is not the id of a guest.');
  return user;
}

export function cleanLine(what, value) {
  const line = typeof value === 'string' ? toLine(value) : '';
  const problem = problemOf(what, line);
  check(!problem, problem);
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
