import type { IncomingMessage } from 'node:http';

interface Candidate {
  readonly options: { readonly path?: string | undefined };
  shouldHandle(request: IncomingMessage): unknown;
}

const BY_HTTP_SERVER = new WeakMap<object, Siblings>();

/** The WebSocket servers that listen to the upgrades of one HTTP server. */
export class Siblings {
  readonly servers = new Set<Candidate>();
  /** Each server's listener asks, and an earlier one may have changed the servers by then. */
  private readonly choices = new WeakMap<IncomingMessage, Candidate[]>();

  static of(httpServer: object): Siblings {
    const siblings = BY_HTTP_SERVER.get(httpServer) ?? new Siblings();
    BY_HTTP_SERVER.set(httpServer, siblings);
    return siblings;
  }

  /** Whether it falls to `server` to answer `request`. */
  isFor(server: Candidate, request: IncomingMessage): boolean {
    const known = this.choices.get(request);
    if (known || this.servers.size === 1) return known?.includes(server) ?? true;
    const chosen = this.choose(request);
    this.choices.set(request, chosen);
    return chosen.includes(server);
  }

  /**
   * A server with a `path` goes before one that takes all. If none wants the request, the first
   * refuses it. Equals all get it, as they do under `ws`, where overrides of `handleUpgrade` route.
   */
  private choose(request: IncomingMessage): Candidate[] {
    const servers = [...this.servers];
    const willing = servers.filter((server) => server.shouldHandle(request));
    const specific = willing.filter(({ options }) => options.path);
    if (specific.length > 0) return specific;
    return willing.length > 0 ? willing : servers.slice(0, 1);
  }
}
