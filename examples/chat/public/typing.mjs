// Tells the others that we are typing, and keeps track of who else is.
import { addressOf } from './rules.mjs';

/** The least time between two of our signs, which keeps them far below the server's rate limit. */
const PAUSE = 2000;
/** Nobody says that they have stopped, so a sign expires. It outlasts one that comes late. */
const LIFETIME = 5000;

export function trackTyping(client, me, onChange) {
  /** By user: `{ place, name, timer }`. A person types in one place at a time. */
  const typists = new Map();
  let lastSign;

  function announce(place) {
    const time = performance.now();
    // Without a connection, `notify` would queue the sign until it is no longer true.
    if (!client.connected || (lastSign?.place === place && time < lastSign.time + PAUSE)) return;
    lastSign = { place, time };
    client.notify('typing', addressOf(place));
  }

  function start(place, { user, name }) {
    if (user === me) return;
    clearTimeout(typists.get(user)?.timer);
    typists.set(user, { place, name, timer: setTimeout(stop, LIFETIME, place, user) });
    onChange();
  }

  function stop(place, user) {
    const typist = typists.get(user);
    if (typist?.place !== place) return;
    clearTimeout(typist.timer);
    typists.delete(user);
    onChange();
  }

  return {
    announce,
    start,
    stop,
    /** Our message ends our sign, so the next key gives a new one at once. */
    onSent() {
      lastSign = undefined;
    },
    namesAt: (place) =>
      [...typists.values()].filter((typist) => typist.place === place).map(({ name }) => name),
  };
}
