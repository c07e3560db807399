// Deletes a message for its author. It works from the histories alone, so any process can do it.
import { check } from './checks.mjs';
import { HISTORY } from './public/rules.mjs';

/**
 * `places` are the ids of the topics that got the message: a room, or two inboxes.
 *
 * `erase` tells nobody, so a notice does. It is kept in the history, for those who catch up. It goes
 * first, because the message is the only proof of who wrote it: after a crash between the two, the
 * retried call still finds the message, and finishes the job.
 */
export async function retract(topics, places, { id, user, to }) {
  check(typeof id === 'string', 'That is not the id of a message.');
  // Once the message is erased, this finds its notice, so that a repeated call succeeds.
  async function find(place) {
    const entries = await topics.history(place, { last: HISTORY.size });
    return entries.find(({ data }) => data.id === id && data.to === to);
  }
  const copies = await Promise.all(places.map(find));
  const original = copies.find(Boolean)?.data;
  check(original, 'That message is no longer in the history, so it cannot be deleted.');
  check(original.user === user, 'You can delete only your own messages.');

  const notice = { id, user, to, deleted: true };
  for (const [index, place] of places.entries()) {
    await topics.publish(place, notice, { key: `deleted ${id}` });
    const copy = copies[index];
    if (copy && !copy.data.deleted) await topics.erase(place, copy.position);
  }
}
