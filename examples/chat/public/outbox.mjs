// The messages and deletions that the server has not confirmed. They are sent again after a reload.
import { saved } from './guest.mjs';
import { addressOf, INVALID_PARAMS, RETRY_DELAY } from './rules.mjs';

export function openOutbox(client, onChange, onRefusal) {
  /** Each has the `place` of its conversation. One that has failed stays on show, with its `error`. */
  const messages = new Set();
  /** From the id of a message to its place. */
  const deletions = new Map(saved.get('deletions'));

  function update() {
    const waiting = [...messages].filter(({ error }) => !error);
    saved.set('outbox', waiting);
    saved.set('deletions', [...deletions]);
    onChange();
  }

  async function send(message) {
    const { id, place, text } = message;
    const address = addressOf(place);
    messages.add(message);
    update();
    try {
      await client.call(address.to ? 'whisper' : 'say', { ...address, text, id }, { retry: true });
      messages.delete(message);
    } catch (error) {
      message.error = error.message;
    }
    update();
  }

  async function remove(place, id) {
    deletions.set(id, place);
    update();
    try {
      await client.call('delete', { ...addressOf(place), id }, { retry: true });
    } catch (error) {
      // It may be half done: gone from the page, but still in the history.
      if (error.code !== INVALID_PARAMS) return void setTimeout(remove, RETRY_DELAY, place, id);
      onRefusal(error.message);
    }
    deletions.delete(id);
    update();
  }

  // Closing the tab would lose them.
  addEventListener('beforeunload', (event) => {
    if (saved.get('outbox')?.length || deletions.size > 0) event.preventDefault();
  });

  return {
    at: (place) => [...messages].filter((message) => message.place === place),
    isDeleting: (id) => deletions.has(id),
    remove,
    resend() {
      saved.get('outbox')?.forEach(send);
      for (const [id, place] of deletions) remove(place, id);
    },
    send: (place, text) =>
      send({ id: crypto.getRandomValues(new Uint32Array(2)).join('.'), place, text }),
  };
}
