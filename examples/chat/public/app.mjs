import { ReconnectingWebSocket } from './fleetws/browser.js';
import {
  DEFAULT_ROOM,
  JSON_PROTOCOL,
  MAX_NAME,
  MAX_TEXT,
  MESSAGES_PER_SECOND,
  ROOM_PATTERN,
} from './rules.mjs';
import * as view from './view.mjs';

const ADJECTIVES = ['Amber', 'Brisk', 'Calm', 'Dapper', 'Eager', 'Keen', 'Merry', 'Swift'];
const ANIMALS = ['Falcon', 'Gecko', 'Heron', 'Ibex', 'Lynx', 'Marten', 'Otter', 'Puffin'];

const pick = (words) => words[Math.floor(Math.random() * words.length)];
const { name: nameField, text: textField, roomName: roomField } = view.fields;

let name = sessionStorage.getItem('name') ?? `${pick(ADJECTIVES)} ${pick(ANIMALS)}`;
let room;

const enterMessage = () => JSON.stringify({ type: 'enter', name, room });

const socket = new ReconnectingWebSocket(location.origin.replace('http', 'ws'), JSON_PROTOCOL, {
  maxDelay: 4000,
  // The queue goes out in one burst, which must fit the server's rate limit.
  maxQueuedMessages: MESSAGES_PER_SECOND - 10,
  // Every new connection says who and where we are, before what was written offline.
  prepare: (connection) => connection.send(enterMessage()),
});

socket.onopen = () => view.showOnline(true);
socket.onclose = () => view.showOnline(false);
socket.onmessage = ({ data }) => {
  const event = JSON.parse(data);
  if (event.room && event.room !== room) return;
  if (event.type === 'message') view.addMessages([event]);
  else if (event.type === 'history') view.addMessages(event.history);
  else if (event.type === 'members') view.showMembers(event.names);
  else if (event.type === 'rooms') view.showRooms(event.rooms, room);
  else view.addNotice(event.text);
};

/** While offline there is nothing to do, since `prepare` will tell the server. */
function announce() {
  if (socket.readyState === socket.OPEN) socket.send(enterMessage());
}

function followLocation() {
  const hash = location.hash.slice(1);
  const wanted = ROOM_PATTERN.test(hash) ? hash : DEFAULT_ROOM;
  if (wanted === room) return;
  room = wanted;
  view.showRoom(room);
  announce();
}

function rename(wanted) {
  name = wanted.trim() || name;
  sessionStorage.setItem('name', name);
  view.showName(name);
  announce();
}

textField.maxLength = MAX_TEXT;
textField.form.addEventListener('submit', (event) => {
  event.preventDefault();
  const text = textField.value.trim();
  if (!text) return;
  if (!socket.send(JSON.stringify({ type: 'say', room, text }))) {
    view.addNotice('Too many messages are waiting. Send this one when you are back online.');
    return;
  }
  if (socket.readyState !== socket.OPEN) view.addPending(name, text);
  textField.value = '';
  view.scrollToEnd();
});

roomField.form.addEventListener('submit', (event) => {
  event.preventDefault();
  const words = roomField.value.toLowerCase().match(/[a-z0-9]+/g);
  if (words) location.hash = words.join('-');
  roomField.value = '';
  textField.focus();
});

nameField.maxLength = MAX_NAME;
nameField.addEventListener('change', () => rename(nameField.value));
addEventListener('hashchange', followLocation);

followLocation();
rename(name);
textField.focus();
