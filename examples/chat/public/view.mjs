// Draws the chat. What people wrote enters the page as text nodes only, never as markup.

const clock = new Intl.DateTimeFormat(undefined, { timeStyle: 'short' });

const byId = (id) => document.getElementById(id);
const log = byId('log');
const scroller = byId('scroller');

export const fields = { name: byId('name'), text: byId('text'), roomName: byId('room-name') };

function element(tag, className, ...children) {
  const node = Object.assign(document.createElement(tag), { className });
  node.append(...children);
  return node;
}

/** A person's initials, in a colour that follows from their name. */
function avatar(name) {
  const words = name.match(/[\p{L}\p{N}]+/gu) ?? ['?'];
  const initials = words.slice(0, 2).map(([first]) => first.toUpperCase());
  const hue = [...name].reduce((sum, letter) => (sum * 31 + letter.codePointAt(0)) % 360, 7);
  const node = element('span', 'avatar', ...initials);
  node.style.setProperty('--hue', hue);
  node.title = name;
  node.ariaHidden = 'true';
  return node;
}

function messageRow(name, label, text) {
  const byline = element('p', 'byline', element('b', 'name', name), element('small', '', label));
  return element('article', 'message', avatar(name), byline, element('p', 'text', text));
}

export function scrollToEnd() {
  scroller.scrollTop = scroller.scrollHeight;
}

/** An entry is a message, `{ notice }` or `{ gap }`. */
function entryRow({ notice, gap, user, name, time, text }) {
  if (notice) return element('p', 'notice', notice);
  if (gap) return element('p', 'gap', gap);
  const row = messageRow(name, clock.format(time), text);
  row.dataset.byline = `${user} ${name} ${clock.format(time)}`;
  row.classList.toggle('continued', log.lastElementChild?.dataset.byline === row.dataset.byline);
  return row;
}

/** Keeps the latest `count` entries, and follows them unless the reader has scrolled back. */
export function addEntry(entry, count) {
  const atEnd = scroller.scrollHeight - scroller.scrollTop - scroller.clientHeight < 80;
  log.append(entryRow(entry));
  if (log.childElementCount > count) log.firstElementChild.remove();
  if (atEnd) scrollToEnd();
}

/** Returns a function that takes the message off the page again. */
export function addPending(name, text) {
  const row = messageRow(name, 'waiting to be sent', text);
  byId('outbox').append(row);
  scrollToEnd();
  return () => row.remove();
}

export function showOnline(online) {
  byId('status').value = online ? 'Online' : 'Reconnecting';
  document.body.classList.toggle('online', online);
}

export function showName(name) {
  fields.name.value = name;
  byId('my-avatar').replaceChildren(avatar(name));
}

export function showHeading({ user, name }) {
  const label = user ? `@${name}` : `#${name}`;
  document.title = `${label} · fleetws chat`;
  document.body.classList.toggle('direct', Boolean(user));
  byId('title').textContent = name;
  byId('welcome').textContent = user ? `You and ${name}` : `Welcome to ${label}`;
  byId('hint').textContent = user
    ? `Only you and guest ${user.slice(0, 8)} get these messages.`
    : 'Open this page in a second tab to talk. Click a person to write to them alone.';
  fields.text.placeholder = `Message ${label}`;
}

export function showEntries(entries) {
  log.replaceChildren();
  for (const entry of entries) log.append(entryRow(entry));
  scrollToEnd();
}

function navItem(hash, name, unread, isCurrent) {
  const link = element(
    'a',
    'room',
    element('span', '', name),
    element('small', 'unread', unread || ''),
  );
  link.href = hash;
  if (isCurrent) link.ariaCurrent = 'page';
  return element('li', '', link);
}

export function showNavigation(rooms, directs, current) {
  const roomItem = (name) => navItem(`#${name}`, name, 0, !current.user && name === current.name);
  const directItem = ({ user, name, unread }) =>
    navItem(`#@${user}`, name, unread, user === current.user);
  byId('rooms').replaceChildren(...rooms.map(roomItem));
  byId('directs').replaceChildren(...directs.map(directItem));
  byId('directs-title').hidden = directs.length === 0;
}

export function showMembers(members, me) {
  const items = members.map(({ user, info: { name } }) => {
    const link = element('a', '', avatar(name), element('span', 'name', name));
    if (user !== me) link.href = `#@${user}`;
    return element('li', '', link);
  });
  byId('presence').textContent = `Here now · ${members.length}`;
  byId('members').replaceChildren(...items);
}
