import type { HeartbeatSettings, ReconnectOptions } from '../../client/options.js';
import type { Route } from '../peer/route.js';
import { BUILT_IN } from '../wire/messages.js';

type HeartbeatOption = ReconnectOptions<unknown>['heartbeat'];

/**
 * Gives a heartbeat the built-in message: a call that cancels nothing. A fleetws server answers
 * that at once, even while other calls wait for `maxCalls`, and other servers answer with an error.
 * Neither runs a handler, and the session ignores a reply that no call is waiting for.
 */
export function withBuiltInMessage(
  heartbeat: HeartbeatOption,
  { settings, ids }: Pick<Route, 'settings' | 'ids'>,
): HeartbeatOption {
  const options = heartbeat === true ? {} : heartbeat;
  if (!options || typeof options !== 'object' || options.message !== undefined) return heartbeat;
  const call = { id: ++ids.last, channel: undefined, name: BUILT_IN.cancel, params: [] };
  try {
    return { ...options, message: settings.dialect.encode({ kind: 'call', ...call }) };
  } catch {
    // The dialect or the codec has no room for it. The socket warns of the missing message.
    return heartbeat;
  }
}

/** A member of a topic may only listen for hours, and must not take a dead link for a quiet room. */
export function heartbeatForTopics(route: Pick<Route, 'settings' | 'ids'>): HeartbeatSettings {
  return withBuiltInMessage({ interval: 10_000, timeout: 10_000 }, route) as HeartbeatSettings;
}
