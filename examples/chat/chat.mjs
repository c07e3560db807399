// Each room is a topic, and so is each guest's inbox of direct messages.
import { createHash, randomUUID } from 'node:crypto';
import { RpcServer } from 'fleetws/rpc';
import { check, checkRoom, checkUser, cleanLine, reserveHistory } from './checks.mjs';
import { HISTORY, isRoom, RPC_PATH } from './public/rules.mjs';
import { retract } from './retract.mjs';

const hashOf = (text) => createHash('sha256').update(text).digest('hex');

/** The `id` follows from the key, so all copies share it, even one that a retried call adds. */
function compose({ user, name }, text, key = randomUUID()) {
  return {
    id: hashOf(key).slice(0, 32),
    user,
    name,
    time: Date.now(),
    text: cleanLine('message', text),
  };
}

export function serveChat(server) {
  const rpc = new RpcServer(server, { path: RPC_PATH, userId: (peer) => peer.identity?.user });

  rpc.setAuth(({ secret, name }, { peer }) => {
    check(typeof secret === 'string' && secret.length >= 32, 'A secret has 32 characters or more.');
    // Everybody sees the id, but only its owner has the secret. No process needs a list of guests.
    peer.identity = { user: hashOf(secret), name: cleanLine('name', name) };
    return true;
  });

  const presence = (peer) => ({ name: peer.identity.name });
  const rooms = rpc.topic('room', {
    authorize: (room, { peer }) => peer.authenticated && isRoom(room),
    history: HISTORY,
    presence,
  });
  const inboxes = rpc.topic('inbox', {
    authorize: (user, { peer }) => peer.authenticated && user === peer.identity.user,
    history: HISTORY,
  });
  // Its members are those whom a direct message reaches now, whichever room they are in.
  rpc.topic('guests', {
    authorize: (id, { peer }) => peer.authenticated && id === 'all',
    presence,
  });

  async function say(guest, { room, text } = {}, key) {
    const message = compose(guest, text, key);
    reserveHistory(checkRoom(room));
    await rooms.publish(room, message, { key });
    server.publish(`plain:${room}`, `${message.name}: ${message.text}`);
  }

  /** The sender's inbox gets a copy, so that each inbox holds both sides of a conversation. */
  async function whisper(guest, { to, text } = {}, key) {
    const message = { ...compose(guest, text, key), to: checkUser(to) };
    const users = [to, guest.user];
    users.forEach(reserveHistory);
    await Promise.all(users.map((user) => inboxes.publish(user, message, { key })));
  }

  function remove({ room, to, id } = {}, { peer }) {
    const { user } = peer.identity;
    if (to) return retract(inboxes, [checkUser(to), user], { id, user, to });
    return retract(rooms, [checkRoom(room)], { id, user });
  }

  /** It reaches only those who are there now, and takes no room in a history. */
  async function typing({ room, to } = {}, { peer }) {
    const sign = { ...peer.identity, typing: true };
    const live = { history: false, latest: sign.user };
    if (to) return inboxes.publish(checkUser(to), sign, live);
    check(rooms.has(room, peer), 'You are not in that room.');
    return rooms.publish(room, sign, live);
  }

  /**
   * A topic takes a message only once for each key. A call that is sent again has the same `key`.
   * The page also gives its messages an `id`, which is still the same after a reload.
   */
  function once(send) {
    return (params, { peer: { identity }, key }) =>
      send(identity, params, typeof params?.id === 'string' ? identity.user + params.id : key);
  }

  const loggedIn = { protected: true };
  rpc.register('say', once(say), loggedIn);
  rpc.register('whisper', once(whisper), loggedIn);
  // Each call reads whole histories, so a connection gets one at a time.
  rpc.register('delete', remove, { ...loggedIn, ordered: true });
  rpc.register('typing', typing, loggedIn);
  rpc.register('whoami', (_params, { peer }) => peer.identity.user, loggedIn);
  return { say };
}
