// What the page remembers of the room that it is in, and of each exchange of direct messages.
import { DEFAULT_ROOM } from './rules.mjs';
import * as view from './view.mjs';

const MAX_ENTRIES = 300;
const MAX_DIRECTS = 50;

const roomNames = new Set([DEFAULT_ROOM, 'games', 'random']);
const directs = new Map();

/** The conversation on show. It has a `user` if it is direct. */
export let current;

function showNavigation() {
  view.showHeading(current);
  view.showNavigation([...roomNames], [...directs.values()], current);
}

export function newRoom(name) {
  roomNames.add(name);
  return { name, entries: [] };
}

export function directWith(user) {
  if (!directs.has(user)) {
    const spare = [...directs.values()].find((direct) => direct !== current);
    if (directs.size >= MAX_DIRECTS) directs.delete(spare.user);
    directs.set(user, { user, name: `Guest ${user.slice(0, 8)}`, entries: [], unread: 0 });
  }
  return directs.get(user);
}

export function noteName(user, name) {
  const direct = directs.get(user);
  if (!direct || direct.name === name) return;
  direct.name = name;
  showNavigation();
}

export function show(conversation) {
  current = conversation;
  current.unread = 0;
  showNavigation();
  view.showEntries(current.entries);
}

/** Skips a message that is there already, since the history is read again after a gap. */
export function add(conversation, entry) {
  const { entries } = conversation;
  if (entry.position && entries.some(({ position }) => position === entry.position)) return;
  if (entries.push(entry) > MAX_ENTRIES) entries.shift();
  if (conversation === current) return view.addEntry(entry, MAX_ENTRIES);
  if (!conversation.user) return;
  if (entry.user === conversation.user) conversation.unread++;
  showNavigation();
}

export function addToDirects(entry) {
  for (const direct of directs.values()) add(direct, entry);
}
