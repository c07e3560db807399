// What the server and the page agree on.
export const RPC_PATH = '/rpc';
export const DEFAULT_ROOM = 'lobby';
export const USER_PATTERN = /^[0-9a-f]{64}$/;
export const HISTORY = { size: 200, ttl: 60 * 60 * 1000, bytes: 256 * 1024 };
/** The code of an error that says why the server refuses. To ask again would not help. */
export const INVALID_PARAMS = -32602;
export const RETRY_DELAY = 3000;

const LIMITS = { name: 32, message: 1000 };

export const ROOM_RULE = 'A room is named with up to 24 small letters, digits and dashes.';

/** The letters of any script will do. A room has one spelling. */
export const isRoom = (name) =>
  typeof name === 'string' &&
  /^[\p{L}\p{M}\p{N}-]{1,24}$/u.test(name) &&
  name === name.toLowerCase().normalize();

/** How a call names the conversation at a place, which is a room's name or `@` and a guest's id. */
export const addressOf = (place) =>
  place.startsWith('@') ? { to: place.slice(1) } : { room: place };

/** Without control characters, which would reach other people's terminals, or turn their text round. */
export const toLine = (text) => text.replace(/[\p{Cc}\u202a-\u202e]+/gu, ' ').trim();

/** Why a line cannot be a name or a message, if it cannot. */
export function problemOf(what, line) {
  const { length } = [...line];
  if (length > 0 && length <= LIMITS[what]) return undefined;
  return `A ${what} has 1 to ${LIMITS[what]} characters, and this one has ${length}.`;
}
