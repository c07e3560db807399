// What the page remembers of the room that it is in, and of each exchange of direct messages.
import { saved } from './guest.mjs';
import { DEFAULT_ROOM } from './rules.mjs';
import * as view from './view.mjs';

const MAX_ENTRIES = 300;
const MAX_DIRECTS = 50;

const roomNames = new Set([DEFAULT_ROOM, 'games', 'random']);
const directs = new Map();

/** The conversation on show. It has a `user` if it is direct. Its `place` follows the # in the address. */
export let current;

function showNavigation() {
  view.showHeading(current);
  const rooms = [...roomNames].map((name) => ({ place: name, name }));
  view.showNavigation(rooms, [...directs.values()], current);
}

export function newRoom(name) {
  roomNames.add(name);
  return { place: name, name, entries: [] };
}

export function directWith(user) {
  if (!directs.has(user)) {
    const spare = [...directs.values()].find((direct) => direct !== current);
    if (directs.size >= MAX_DIRECTS) directs.delete(spare.user);
    directs.set(user, { place: `@${user}`, user, name: 'Guest', entries: [], unread: 0 });
  }
  return directs.get(user);
}

export function noteName(user, name) {
  const direct = directs.get(user);
  if (!direct || !name || direct.name === name) return;
  direct.name = name;
  showNavigation();
}

/** A reload reads the inbox again, and must know what has been seen. */
function markRead(conversation) {
  const last = conversation.entries.findLast(({ time }) => time);
  conversation.unread = 0;
  if (conversation.user && last) saved.set(`read ${conversation.place}`, last.time);
}

export function show(conversation) {
  current = conversation;
  markRead(current);
  showNavigation();
  view.showEntries(current.entries);
}

const isUnread = ({ place, user }, entry) =>
  entry.user === user && entry.time > saved.get(`read ${place}`);

/** Skips a message that is there already, since the history is read again after a gap. */
export function add(conversation, entry) {
  const { entries } = conversation;
  if (entry.position && entries.some(({ position }) => position === entry.position)) return;
  if (entry.gap && entries.at(-1)?.gap) return;
  if (entries.push(entry) > MAX_ENTRIES) entries.shift();
  if (conversation === current) {
    markRead(current);
    view.addEntry(entry, MAX_ENTRIES);
  } else if (conversation.user) {
    if (isUnread(conversation, entry)) conversation.unread++;
    showNavigation();
  }
}

export function remove(conversation, id) {
  const index = conversation.entries.findIndex((entry) => entry.id === id);
  if (index < 0) return;
  const [entry] = conversation.entries.splice(index, 1);
  if (conversation === current) view.removeMessage(id);
  else if (conversation.unread > 0 && isUnread(conversation, entry)) {
    conversation.unread--;
    showNavigation();
  }
}

/** Unlike `directWith`, it begins no conversation. */
export function removeFromDirect(user, id) {
  if (directs.has(user)) remove(directs.get(user), id);
}

/** To those that have begun. */
export function addToDirects(entry) {
  for (const direct of directs.values()) if (direct.entries.length > 0) add(direct, entry);
}
