import { randomUUID } from 'node:crypto';
import { DEFAULT_ROOM, MAX_NAME, MAX_TEXT, ROOM_PATTERN } from './public/rules.mjs';

const STANDING_ROOMS = [DEFAULT_ROOM, 'games', 'random'];
const MAX_ROOMS = 50;
const HISTORY = 50;
/** A crowd that arrives within this many milliseconds causes one update of presence. */
const PRESENCE_DELAY = 50;

/** Something that a member got wrong, and is told about. */
export class UserError extends Error {}

/** How an event is written for each kind of client. */
const FORMATS = {
  json: (event) => JSON.stringify(event),
  text: ({ name, text }) => (name ? `${name}: ${text}` : `* ${text}`),
};

/** The members of a chat room are in one server room for each format. */
const channel = (room, format) => `${format}:${room}`;

/** One line without control characters, which would reach other people's terminals. */
function cleanLine(what, value, limit) {
  const line = typeof value === 'string' ? value.replace(/\p{Cc}+/gu, ' ').trim() : '';
  if (!line || line.length > limit) throw new UserError(`A ${what} has 1 to ${limit} characters.`);
  return line;
}

/** Who is where, and what was said there. */
export class Chat {
  #server;
  #rooms = new Map(STANDING_ROOMS.map((room) => [room, { members: new Set(), history: [] }]));
  /** Rooms whose presence has changed since it was last published. */
  #changed = new Set();
  #guests = 0;

  constructor(server) {
    this.#server = server;
  }

  /** A member who is not yet in any room. */
  admit(socket, format) {
    return { socket, format, name: `Guest ${++this.#guests}`, room: undefined };
  }

  /** Moves a member to a room, renames them, or both. */
  enter(member, room, wantedName) {
    const name = cleanLine('name', wantedName, MAX_NAME);
    if (typeof room !== 'string' || !ROOM_PATTERN.test(room)) {
      throw new UserError('A room is named with up to 24 small letters, digits and dashes.');
    }
    if (!this.#rooms.has(room)) {
      if (this.#rooms.size >= MAX_ROOMS) throw new UserError('There are too many rooms.');
      this.#rooms.set(room, { members: new Set(), history: [] });
    }
    const { members, history } = this.#rooms.get(room);

    if (room !== member.room) {
      this.leave(member);
      this.#publish(room, { type: 'notice', text: `${name} joined` });
      members.add(member);
      this.#server.join(member.socket, channel(room, member.format));
      if (member.format === 'json') this.tell(member, { type: 'history', room, history });
    } else if (name !== member.name) {
      this.#publish(room, { type: 'notice', text: `${member.name} is now ${name}` });
    }
    Object.assign(member, { name, room });
    this.#notePresence(room);
  }

  leave(member) {
    const { socket, format, name, room } = member;
    if (!room) return;
    const { members } = this.#rooms.get(room);
    member.room = undefined;
    members.delete(member);
    if (members.size === 0 && !STANDING_ROOMS.includes(room)) this.#rooms.delete(room);
    this.#server.leave(socket, channel(room, format));
    this.#publish(room, { type: 'notice', text: `${name} left` });
    this.#notePresence(room);
  }

  /** The room is named because a message that waited offline may be for one since left. */
  say({ name }, room, line) {
    const text = cleanLine('message', line, MAX_TEXT);
    const history = this.#rooms.get(room)?.history;
    if (!history) throw new UserError('That room is gone.');
    const message = { type: 'message', id: randomUUID(), time: Date.now(), name, text };
    if (history.push(message) > HISTORY) history.shift();
    this.#publish(room, message);
  }

  tell({ socket, format }, event) {
    socket.send(FORMATS[format](event));
  }

  #publish(room, event) {
    for (const [format, write] of Object.entries(FORMATS)) {
      this.#server.publish(channel(room, format), write({ ...event, room }));
    }
  }

  #notePresence(room) {
    if (this.#changed.size === 0) setTimeout(() => this.#publishPresence(), PRESENCE_DELAY);
    this.#changed.add(room);
  }

  #publishPresence() {
    for (const room of this.#changed) {
      const names = Array.from(this.#rooms.get(room)?.members ?? [], ({ name }) => name);
      this.#server.publish(channel(room, 'json'), FORMATS.json({ type: 'members', room, names }));
    }
    this.#changed.clear();
    const rooms = Array.from(this.#rooms, ([name, { members }]) => ({ name, size: members.size }));
    const pages = rooms.map(({ name }) => channel(name, 'json'));
    this.#server.publish(pages, FORMATS.json({ type: 'rooms', rooms }));
  }
}
