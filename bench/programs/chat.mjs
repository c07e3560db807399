// What the chat servers have in common.
import { settings } from './control.mjs';

export const HISTORY = { size: settings.historySize, ttl: 120_000 };

/** Publishes messages of 200 bytes before any client comes. */
export async function prefill(say) {
  for (let id = 0; id < (settings.prefill ?? 0); id++) {
    const text = 'see you at the north gate '.repeat(5).slice(0, 124);
    await say({ type: 'chat', id, room: 'all', from: { id, admin: false }, text });
  }
}
