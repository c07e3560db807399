// What the server and the page agree on.
export const RPC_PATH = '/rpc';
export const DEFAULT_ROOM = 'lobby';
export const ROOM_PATTERN = /^[a-z0-9-]{1,24}$/;
export const USER_PATTERN = /^[0-9a-f]{64}$/;
export const MAX_NAME = 32;
export const MAX_TEXT = 1000;
export const HISTORY = { size: 200, ttl: 60 * 60 * 1000, bytes: 256 * 1024 };
