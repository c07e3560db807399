// What servers publish on node:diagnostics_channel. docs/reference/metrics.md describes the
// messages.
import { type Channel, channel } from 'node:diagnostics_channel';
import type { IncomingMessage } from 'node:http';

export type RefusalReason =
  | 'malformed'
  | 'path'
  | 'origin'
  | 'max_connections'
  | 'max_connections_per_address'
  | 'verify_client'
  | 'authenticate'
  | 'error'
  | 'closing';

export const UPGRADES: Channel = channel('fleetws:upgrade');
export const REFUSALS: Channel = channel('fleetws:refusal');
export const CLOSES: Channel = channel('fleetws:close');

/** These are for `fleetws/metrics` alone. */
export const ROUND_TRIPS: Channel = channel(Symbol('round trips'));
export const SLOW_CONSUMERS: Channel = channel(Symbol('slow consumers'));
export const ADAPTER_ERRORS: Channel = channel(Symbol('adapter errors'));

export function publishRefusal(
  server: object,
  request: IncomingMessage,
  reason: RefusalReason,
  status: number,
): void {
  if (REFUSALS.hasSubscribers) REFUSALS.publish({ server, request, reason, status });
}
