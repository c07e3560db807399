import * as conversations from './conversations.mjs';
import { RpcClient } from './fleetws/rpc/browser.js';
import { credentials, saved, setName } from './guest.mjs';
import { openOutbox } from './outbox.mjs';
import { trackPeople } from './people.mjs';
import {
  DEFAULT_ROOM,
  HISTORY,
  isRoom,
  problemOf,
  RETRY_DELAY,
  ROOM_RULE,
  RPC_PATH,
  toLine,
  USER_PATTERN,
} from './rules.mjs';
import { trackTyping } from './typing.mjs';
import * as view from './view.mjs';

const UNAVAILABLE = 'The chat is not available. Trying again.';

const { name: nameField, text: textField, roomName: roomField } = view.fields;

const client = new RpcClient(location.origin.replace('http', 'ws') + RPC_PATH, {
  maxDelay: 4000,
  maxQueuedMessages: 100,
  // A call waits for a connection for as long as the server remembers its key.
  timeout: HISTORY.ttl,
});
client.on('open', () => view.showOnline(true));
client.on('close', () => view.showOnline(false));

await client.login(credentials());
const me = await client.call('whoami', {}, { retry: true });
const myself = () => ({ user: me, name: credentials().name });

const typing = trackTyping(client, me, showTyping);

function showTyping() {
  view.showTyping(typing.namesAt(conversations.current.place));
}

/** Joins a topic with its history, and returns a function that leaves it. */
function follow(kind, id, { onMessage, onGap, onMembers }) {
  let topic;
  let timer;
  function join() {
    topic = client.join(kind, id, { last: HISTORY.size });
    topic.on('message', (message, position) =>
      onMessage({ ...message, position, isMine: message.user === me }),
    );
    topic.on('members', (members) => onMembers?.(members));
    // After a gap only new messages come, so join anew for whatever the history still has.
    topic.on('gap', () => {
      onGap();
      topic.leave();
      join();
    });
    // A first join fails while Redis is down.
    topic.on('close', () => {
      view.showProblem(UNAVAILABLE);
      timer = setTimeout(rejoin, RETRY_DELAY);
    });
  }
  function rejoin() {
    join();
    topic.ready.then(
      () => view.clearProblem(UNAVAILABLE),
      () => {},
    );
  }
  join();
  return () => {
    clearTimeout(timer);
    topic.leave();
  };
}

let room;
let leaveRoom;

function enter(name) {
  leaveRoom?.();
  room = conversations.newRoom(name);
  const add = (entry) => conversations.add(room, entry);
  const people = trackPeople(client, add);
  view.showMembers([], me);
  const leave = follow('room', name, {
    onMessage(message) {
      if (message.typing) return typing.start(name, message);
      if (message.deleted) return conversations.remove(room, message.id);
      typing.stop(name, message.user);
      add(message);
    },
    onGap: () => add({ gap: 'Some messages may be missing here.' }),
    onMembers(members) {
      view.showMembers(members, me);
      people.onMembers(members);
    },
  });
  leaveRoom = () => {
    people.stop();
    leave();
  };
}

follow('inbox', me, {
  onMessage(message) {
    const other = message.isMine ? message.to : message.user;
    if (message.typing) return typing.start(`@${other}`, message);
    if (message.deleted) return conversations.removeFromDirect(other, message.id);
    typing.stop(`@${other}`, message.user);
    conversations.add(conversations.directWith(other), message);
    conversations.noteName(message.user, message.name);
    conversations.noteName(other, guests.get(other)?.name);
  },
  onGap: () => conversations.addToDirects({ gap: 'Some direct messages may be missing.' }),
});

const guests = trackPeople(client, showAbsence);
follow('guests', 'all', {
  onMembers(members) {
    guests.onMembers(members);
    for (const { user, info } of members) conversations.noteName(user, info.name);
    showAbsence();
  },
});

function showAbsence() {
  const { user } = conversations.current;
  view.showAbsence(Boolean(user) && guests.hasLeft(user));
}

const outbox = openOutbox(client, showOutbox, view.showProblem);
view.onDelete((id) => outbox.remove(conversations.current.place, id));

function showOutbox() {
  view.showOutbox(myself(), outbox.at(conversations.current.place));
  view.showDeleting(outbox.isDeleting);
}

function placeInAddress() {
  try {
    return decodeURIComponent(location.hash.slice(1)) || DEFAULT_ROOM;
  } catch {
    return location.hash;
  }
}

/** `#name` is a room, and `#@id` is a guest. We stay in the room while we write to a guest. */
function followLocation() {
  const place = placeInAddress();
  const user = place.slice(1);
  const isDirect = place.startsWith('@') && USER_PATTERN.test(user);
  const name = isRoom(place) ? place : (room?.name ?? DEFAULT_ROOM);
  if (name !== room?.name) enter(name);
  conversations.show(isDirect ? conversations.directWith(user) : room);
  if (isDirect) conversations.noteName(user, guests.get(user)?.name);
  showAbsence();
  showOutbox();
  showTyping();
  view.showProblem(isDirect || isRoom(place) ? undefined : ROOM_RULE);
  textField.value = saved.get(`draft ${conversations.current.place}`) ?? '';
  textField.focus();
}

function saveDraft() {
  const line = toLine(textField.value);
  view.showProblem(line && problemOf('message', line));
  saved.set(`draft ${conversations.current.place}`, textField.value);
}

textField.addEventListener('input', () => {
  saveDraft();
  if (toLine(textField.value)) typing.announce(conversations.current.place);
});
textField.form.addEventListener('submit', (event) => {
  event.preventDefault();
  const text = toLine(textField.value);
  if (!problemOf('message', text)) {
    outbox.send(conversations.current.place, text);
    typing.onSent();
    view.scrollToEnd();
    textField.value = '';
  }
  saveDraft();
});

roomField.form.addEventListener('submit', (event) => {
  event.preventDefault();
  const name = roomField.value
    .toLowerCase()
    .normalize()
    .trim()
    .replace(/^#/, '')
    .replace(/\s+/g, '-');
  if (!isRoom(name)) return view.showProblem(ROOM_RULE);
  location.hash = name;
  roomField.value = '';
});

// Logging in with another name also changes it in the lists of members.
nameField.addEventListener('change', () => {
  const name = toLine(nameField.value);
  const problem = problemOf('name', name);
  view.showProblem(problem);
  // A name that the server refuses would log us out.
  if (!problem) {
    setName(name);
    client.login(credentials()).catch((error) => view.showProblem(error.message));
  }
  view.showName(myself());
});

addEventListener('hashchange', followLocation);
document.body.inert = false;
view.showName(myself());
followLocation();
outbox.resend();
