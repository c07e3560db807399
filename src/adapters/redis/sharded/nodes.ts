import type { Cluster, ClusterNode, Redis, RedisOptions } from 'ioredis';
import { withCode } from '../../../util/errors.js';
import { DIAL_OPTIONS, type RedisTarget } from '../target.js';

export interface NodeAddress {
  readonly host: string;
  readonly port: number;
}

export function formatAddress({ host, port }: NodeAddress): string {
  return `${host}:${port}`;
}

/** Opens connections to a Cluster's nodes as the application's client would. */
export class NodeDialer {
  readonly startupAddresses: NodeAddress[] = [];
  /** A startup node may have options of its own, such as a password. */
  private readonly startupNodes = new Map<string, ClusterNode>();

  constructor(
    private readonly Client: typeof Redis,
    private readonly cluster: Cluster,
    readonly timeout: number,
  ) {
    const { startupNodes } = cluster as unknown as { startupNodes: unknown };
    if (
      !Array.isArray(startupNodes) ||
      startupNodes.length === 0 ||
      cluster.options.useSRVRecords
    ) {
      const message = '"client" must be a Cluster that has startup nodes, and no useSRVRecords';
      throw withCode(new TypeError(message), 'FLEETWS_ERR_INVALID_OPTION');
    }
    for (const node of startupNodes) {
      const { host, port } = this.optionsOf(node);
      const address = { host, port } as NodeAddress;
      this.startupAddresses.push(address);
      this.startupNodes.set(formatAddress(address), node);
    }
  }

  /** Where a node is reached that calls itself `announced`. */
  translate(announced: NodeAddress): NodeAddress {
    const { natMap } = this.cluster.options;
    const key = formatAddress(announced);
    return (typeof natMap === 'function' ? natMap(key) : natMap?.[key]) ?? announced;
  }

  targetOf(node: NodeAddress): RedisTarget {
    const address = formatAddress(node);
    const dial = (): Redis => {
      const options = this.optionsOf(this.startupNodes.get(address) ?? node);
      return new this.Client({ ...options, ...DIAL_OPTIONS }) as Redis;
    };
    return { address, timeout: this.timeout, dial };
  }

  /** A client that never connects reads a URL, a port or an object. Its first arguments prevail. */
  private optionsOf(node: ClusterNode): RedisOptions {
    const shared = { host: '127.0.0.1', ...this.cluster.options.redisOptions };
    const Client = this.Client as unknown as new (...parts: unknown[]) => Redis;
    return new Client({ lazyConnect: true }, node, shared).options;
  }
}
