import type { IncomingMessage } from 'node:http';

interface Candidate {
  readonly options: { readonly path?: string | undefined };
  shouldHandle(request: IncomingMessage): unknown;
  readonly handleUpgrade: unknown;
}

const BY_HTTP_SERVER = new WeakMap<object, Siblings>();

/** The WebSocket servers that listen to the upgrades of one HTTP server. */
export class Siblings {
  readonly servers = new Set<Candidate>();
  /** Each server's listener asks, and an earlier one may have changed the servers by then. */
  private readonly choices = new WeakMap<IncomingMessage, Candidate[]>();

  /** `stock` has the methods of a server that overrides none. */
  private constructor(private readonly stock: Candidate) {}

  static of(httpServer: object, stock: Candidate): Siblings {
    const siblings = BY_HTTP_SERVER.get(httpServer) ?? new Siblings(stock);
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
   * The first server that asks for this request goes before one that takes all. If none wants it,
   * the first refuses it. Overrides of `handleUpgrade` may route by themselves, so they see it too.
   */
  private choose(request: IncomingMessage): Candidate[] {
    const { stock } = this;
    const servers = [...this.servers];
    const willing = servers.filter((server) => server.shouldHandle(request));
    const asking = willing.find((it) => it.options.path || it.shouldHandle !== stock.shouldHandle);
    const routing = willing.filter(({ handleUpgrade }) => handleUpgrade !== stock.handleUpgrade);
    return [asking ?? willing[0] ?? servers[0], ...routing];
  }
}
