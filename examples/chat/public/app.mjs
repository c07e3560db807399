import * as conversations from './conversations.mjs';
import { RpcClient } from './fleetws/rpc/browser.js';
import { credentials, setName } from './guest.mjs';
import {
  DEFAULT_ROOM,
  HISTORY,
  MAX_NAME,
  MAX_TEXT,
  ROOM_PATTERN,
  RPC_PATH,
  USER_PATTERN,
} from './rules.mjs';
import * as view from './view.mjs';

const RETRY_DELAY = 3000;

const { name: nameField, text: textField, roomName: roomField } = view.fields;
const tell = (notice) => conversations.add(conversations.current, { notice });

const client = new RpcClient(location.origin.replace('http', 'ws') + RPC_PATH, {
  maxDelay: 4000,
  maxQueuedMessages: 100,
  // A call waits for a connection for as long as the server remembers its key.
  timeout: HISTORY.ttl,
});
client.on('open', () => view.showOnline(true));
client.on('close', () => view.showOnline(false));

view.showName(credentials().name);
await client.login(credentials());
const me = await client.call('whoami', {}, { retry: true });

/** Joins a topic with its history, and returns a function that leaves it. */
function follow(kind, id, { onMessage, onGap, onMembers = () => {} }) {
  let topic;
  let timer;
  function join() {
    topic = client.join(kind, id, { last: HISTORY.size });
    topic.on('message', (message, position) => onMessage({ ...message, position }));
    topic.on('members', onMembers);
    // After a gap only new messages come, so join anew for whatever the history still has.
    topic.on('gap', () => {
      onGap();
      topic.leave();
      join();
    });
    // A first join fails while Redis is down.
    topic.on('close', () => {
      tell(`The ${kind} is not available. Trying again.`);
      timer = setTimeout(join, RETRY_DELAY);
    });
  }
  join();
  return () => {
    clearTimeout(timer);
    topic.leave();
  };
}

let room;
let leaveRoom;
/** The name of each user in the room, once the server has listed them. */
let names;

function onMembers(members) {
  const before = names;
  names = new Map(members.map(({ user, info }) => [user, info.name]));
  view.showMembers(members, me);
  for (const [user, name] of names) conversations.noteName(user, name);
  if (!before) return;

  const note = (notice) => conversations.add(room, { notice });
  for (const [user, name] of names) {
    if (!before.has(user)) note(`${name} joined`);
    else if (before.get(user) !== name) note(`${before.get(user)} is now ${name}`);
  }
  for (const [user, name] of before) if (!names.has(user)) note(`${name} left`);
}

function enter(name) {
  leaveRoom?.();
  room = conversations.newRoom(name);
  names = undefined;
  leaveRoom = follow('room', name, {
    onMessage: (message) => conversations.add(room, message),
    onGap: () => conversations.add(room, { gap: 'Some messages may be missing here.' }),
    onMembers,
  });
}

follow('inbox', me, {
  onMessage(message) {
    const other = message.user === me ? message.to : message.user;
    conversations.add(conversations.directWith(other), message);
    conversations.noteName(message.user, message.name);
  },
  onGap() {
    const entry = { gap: 'Some direct messages may be missing.' };
    conversations.add(room, entry);
    conversations.addToDirects(entry);
  },
});

/** `#name` is a room, and `#@id` is a guest. We stay in the room while we write to a guest. */
function followLocation() {
  const hash = location.hash.slice(1);
  const user = hash.slice(1);
  if (hash.startsWith('@') && USER_PATTERN.test(user)) {
    if (!room) enter(DEFAULT_ROOM);
    conversations.show(conversations.directWith(user));
    if (names?.has(user)) conversations.noteName(user, names.get(user));
  } else {
    const name = ROOM_PATTERN.test(hash) ? hash : DEFAULT_ROOM;
    if (name !== room?.name) enter(name);
    conversations.show(room);
  }
  textField.focus();
}

async function send(text) {
  const { user, name } = conversations.current;
  const removePending = view.addPending(credentials().name, text);
  try {
    if (user) await client.call('whisper', { to: user, text }, { retry: true });
    else await client.call('say', { room: name, text }, { retry: true });
  } catch (error) {
    tell(`“${text}” may not have been sent. ${error.message}`);
  }
  removePending();
}

/** Logging in with another name also changes it in the list of members. */
function rename(wanted) {
  // A name that the server refuses would log us out.
  setName(wanted.replace(/\p{Cc}+/gu, ' ').trim() || credentials().name);
  view.showName(credentials().name);
  client.login(credentials()).catch((error) => tell(error.message));
}

textField.maxLength = MAX_TEXT;
textField.form.addEventListener('submit', (event) => {
  event.preventDefault();
  const text = textField.value.trim();
  if (text) send(text);
  textField.value = '';
});

roomField.form.addEventListener('submit', (event) => {
  event.preventDefault();
  const words = roomField.value.toLowerCase().match(/[a-z0-9]+/g);
  if (words) location.hash = words.join('-');
  roomField.value = '';
});

nameField.maxLength = MAX_NAME;
nameField.addEventListener('change', () => rename(nameField.value));
addEventListener('hashchange', followLocation);

followLocation();
document.body.inert = false;
textField.focus();
