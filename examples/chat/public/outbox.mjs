// The messages that the server has not confirmed. They outlast a reload, and are then sent again.
import { saved } from './guest.mjs';
import { addressOf } from './rules.mjs';

export function openOutbox(client, onChange) {
  /** Each has the `place` of its conversation. One that has failed stays on show, with its `error`. */
  const messages = new Set();

  function update() {
    const waiting = [...messages].filter(({ error }) => !error);
    saved.set('outbox', waiting);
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

  // Closing the tab would lose them.
  addEventListener('beforeunload', (event) => {
    if (saved.get('outbox')?.length) event.preventDefault();
  });

  return {
    at: (place) => [...messages].filter((message) => message.place === place),
    resend: () => saved.get('outbox')?.forEach(send),
    send: (place, text) =>
      send({ id: crypto.getRandomValues(new Uint32Array(2)).join('.'), place, text }),
  };
}
