// Draws the chat. What people wrote enters the page as text nodes only, never as markup.

const clock = new Intl.DateTimeFormat(undefined, { timeStyle: 'short' });
const list = new Intl.ListFormat('en-GB');
const MAX_TYPISTS = 3;

const byId = (id) => document.getElementById(id);
const log = byId('log');
const scroller = byId('scroller');

export const fields = { name: byId('name'), text: byId('text'), roomName: byId('room-name') };

function element(tag, className, ...children) {
  const node = Object.assign(document.createElement(tag), { className });
  node.append(...children);
  return node;
}

/** A name runs in its own direction, whatever is around it. */
const nameOf = (name) => element('bdi', 'name', name);

/** Names are not unique, so the start of the id goes with each. */
const tagOf = (user) => element('small', 'tag', user?.slice(0, 6) ?? '');

/** A person's initials, in a colour that follows from their id. */
function avatar({ user = '0', name }) {
  const words = name.match(/[\p{L}\p{N}]+/gu) ?? ['?'];
  const initials = words.slice(0, 2).map(([first]) => first.toUpperCase());
  const node = element('span', 'avatar', ...initials);
  node.style.setProperty('--hue', Number.parseInt(user.slice(0, 6), 16) % 360);
  node.ariaHidden = 'true';
  return node;
}

function messageRow(person, label, text) {
  const { user, name } = person;
  const byline = element('p', 'byline', nameOf(name), tagOf(user), element('small', '', label));
  const body = Object.assign(element('p', 'text', text), { dir: 'auto' });
  return element('article', 'message', avatar(person), byline, body);
}

export function scrollToEnd() {
  scroller.scrollTop = scroller.scrollHeight;
}

function deleteButton(text) {
  const button = element('button', 'delete', 'Delete');
  button.ariaLabel = `Delete message: ${text}`;
  return button;
}

/** A message that follows one with the same byline does not repeat it. */
function groupWith(previous, row) {
  const { byline } = row.dataset;
  row.classList.toggle('continued', Boolean(byline) && byline === previous?.dataset.byline);
}

/** An entry is a message, a `notice` about a person, or a `gap`. */
function entryRow({ notice, newName, gap, id, user, name, time, text, isMine }) {
  if (gap) return element('p', 'gap', gap);
  if (notice) {
    const end = newName ? [' ', nameOf(newName)] : [];
    return element('p', 'notice', nameOf(name), ' ', tagOf(user), ` ${notice}`, ...end);
  }
  const row = messageRow({ user, name }, clock.format(time), text);
  row.dataset.byline = `${user} ${name} ${clock.format(time)}`;
  row.dataset.id = id;
  if (isMine) row.append(deleteButton(text));
  groupWith(log.lastElementChild, row);
  return row;
}

/** Makes a change, and keeps the end in view unless the reader has scrolled back. */
function following(change) {
  const atEnd = scroller.scrollHeight - scroller.scrollTop - scroller.clientHeight < 80;
  change();
  if (atEnd) scrollToEnd();
}

/** Keeps the latest `count` entries. */
export function addEntry(entry, count) {
  following(() => {
    log.append(entryRow(entry));
    if (log.childElementCount > count) log.firstElementChild.remove();
  });
}

/** The listener gets a message's id. A stray tap must not do what cannot be undone, so it asks. */
export function onDelete(listener) {
  log.addEventListener('click', ({ target }) => {
    const row = target.closest('.delete')?.parentElement;
    if (row && confirm('Delete this message for everybody?')) listener(row.dataset.id);
  });
}

export function showDeleting(isDeleting) {
  for (const button of log.querySelectorAll('.delete')) {
    const row = button.parentElement;
    row.classList.toggle('deleting', isDeleting(row.dataset.id));
  }
}

export function removeMessage(id) {
  const row = [...log.children].find(({ dataset }) => dataset.id === id);
  if (row.nextElementSibling) groupWith(row.previousElementSibling, row.nextElementSibling);
  // The keyboard needs a place to go on from. After a tap, this would open the one on the screen.
  if (row.querySelector(':focus-visible')) fields.text.focus();
  row.remove();
}

export function showOutbox(me, messages) {
  const rows = messages.map(({ text, error }) => {
    const row = messageRow(me, error ? 'may not have been sent' : 'waiting to be sent', text);
    if (error) row.append(element('p', 'error', error));
    return row;
  });
  following(() => byId('outbox').replaceChildren(...rows));
}

export function showTyping(names) {
  const parts = list
    .formatToParts(names)
    .map(({ type, value }) => (type === 'element' ? nameOf(value) : element('span', '', value)));
  const who = names.length > MAX_TYPISTS ? ['Several people'] : parts;
  const verb = element('span', '', names.length > 1 ? ' are typing…' : ' is typing…');
  byId('typing').replaceChildren(...(names.length > 0 ? [...who, verb] : []));
}

export function showAbsence(hasLeft) {
  following(() => byId('absence').toggleAttribute('hidden', !hasLeft));
}

export function showProblem(problem) {
  following(() => byId('problem').replaceChildren(problem ?? ''));
}

export function clearProblem(problem) {
  if (byId('problem').value === problem) showProblem(undefined);
}

export function showOnline(online) {
  byId('status').value = online ? 'Online' : 'Reconnecting';
  document.body.classList.toggle('online', online);
}

export function showName(me) {
  fields.name.value = me.name;
  byId('my-avatar').replaceChildren(avatar(me));
}

export function showHeading({ user, name }) {
  const label = user ? `@${name}` : `#${name}`;
  document.title = `${label} · fleetws chat`;
  document.body.classList.toggle('direct', Boolean(user));
  byId('title').replaceChildren(nameOf(name), ' ', tagOf(user));
  byId('welcome').replaceChildren(user ? 'You and ' : 'Welcome to #', element('bdi', '', name));
  byId('hint').textContent = user
    ? 'Only the two of you get these messages.'
    : 'Open this page in a second tab to talk. Click a person to write to them alone.';
  fields.text.placeholder = `Message ${label}`;
}

export function showEntries(entries) {
  log.replaceChildren();
  for (const entry of entries) log.append(entryRow(entry));
  scrollToEnd();
  document.querySelector('[aria-current]').scrollIntoView({ block: 'nearest', inline: 'nearest' });
}

export function showNavigation(rooms, directs, current) {
  function item({ place, user, name, unread }) {
    const count = element('small', 'unread', unread || '');
    const link = element('a', 'room', nameOf(name), tagOf(user), count);
    link.href = `#${place}`;
    if (place === current.place) link.ariaCurrent = 'page';
    return element('li', '', link);
  }
  byId('rooms').replaceChildren(...rooms.map(item));
  byId('directs').replaceChildren(...directs.map(item));
  byId('directs-title').hidden = directs.length === 0;
}

export function showMembers(members, me) {
  const items = members.map(({ user, info: { name } }) => {
    const tag = user === me ? element('small', 'tag', 'you') : tagOf(user);
    const link = element('a', '', avatar({ user, name }), nameOf(name), tag);
    if (user !== me) link.href = `#@${user}`;
    return element('li', '', link);
  });
  byId('presence').textContent = `Here now · ${members.length}`;
  byId('members').replaceChildren(...items);
}
