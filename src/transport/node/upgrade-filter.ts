import { createServer, IncomingMessage, type ServerOptions } from 'node:http';
import { Socket } from 'node:net';
import { Assumption } from './assumption.js';

const kUpgrade = Symbol('fleetws.upgrade');

/** A server may ignore any other upgrade, such as the `h2c` that Java's client asks for. */
function shouldUpgrade({ headers }: IncomingMessage): boolean {
  return /websocket/i.test(headers.upgrade ?? '');
}

/**
 * Options for an HTTP server that treats a request for any other protocol than WebSocket as plain
 * HTTP. Older versions of Node have no option for that. They go by the request's `upgrade` field, and
 * unless `canFilterUpgrades` holds, they pass on every upgrade as before.
 *
 * `connectIsPlain` does the same for CONNECT, about which Node's option is never asked.
 */
export function upgradeFilter(
  Base: typeof IncomingMessage = IncomingMessage,
  { connectIsPlain = false } = {},
): ServerOptions {
  if (!connectIsPlain && 'shouldUpgradeCallback' in createServer()) {
    return { shouldUpgradeCallback: shouldUpgrade } as ServerOptions;
  }
  return canFilterUpgrades.holds ? { IncomingMessage: filtered(Base, connectIsPlain) } : {};
}

export const canFilterUpgrades: Assumption = new Assumption(
  'that an IncomingMessage is assigned its upgrade field',
  () => {
    const request = new (filtered(IncomingMessage, false))(new Socket());
    return kUpgrade in request && !Object.hasOwn(request, 'upgrade');
  },
);

function filtered(Base: typeof IncomingMessage, connectIsPlain: boolean): typeof IncomingMessage {
  class FilteredRequest extends Base {
    declare private [kUpgrade]: boolean | null;

    get upgrade(): boolean | null {
      return (
        this[kUpgrade] && ((!connectIsPlain && this.method === 'CONNECT') || shouldUpgrade(this))
      );
    }

    set upgrade(asked: boolean | null) {
      this[kUpgrade] = asked;
    }
  }
  return FilteredRequest;
}
