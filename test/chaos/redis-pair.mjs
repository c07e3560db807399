import { spawn } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { Redis } from 'ioredis';
import { adopt, kill } from './children.mjs';
import { FaultyProxy } from './proxy.mjs';
import { HOST } from './settings.mjs';
import { eventually } from './wait.mjs';

/** A redis-server on a Unix socket, so that only the proxies need ports. */
class RedisProcess {
  constructor(root) {
    this.directory = mkdtempSync(join(root, 'redis-'));
    this.path = join(this.directory, 'socket');
  }

  async start() {
    const settings = { port: 0, unixsocket: this.path, dir: this.directory, save: '' };
    const args = Object.entries({ ...settings, 'repl-diskless-sync': 'no' });
    const flags = args.flatMap(([name, value]) => [`--${name}`, value]);
    this.child = adopt(spawn('redis-server', flags), 'redis-server');
    for await (const line of createInterface(this.child.stdout)) {
      if (/ready to accept connections/i.test(line)) break;
    }
    this.child.stdout.resume();
    return this;
  }

  async call(...command) {
    const client = new Redis({ path: this.path });
    try {
      return await client.call(...command);
    } finally {
      client.disconnect();
    }
  }
}

/** A primary, and a replica that follows it through the proxy `replication`. */
export class RedisPair {
  #root = mkdtempSync(join(tmpdir(), 'fleetws-chaos-'));

  static async start() {
    const pair = new RedisPair();
    process.on('exit', () => rmSync(pair.#root, { recursive: true, force: true, maxRetries: 3 }));
    pair.primary = await new RedisProcess(pair.#root).start();
    pair.replication = await FaultyProxy.start(() => pair.address);
    await pair.#addReplica();
    return pair;
  }

  get address() {
    return { path: this.primary.path };
  }

  /** It comes back with its last `SAVE`, or else empty. `whileDown` is awaited in between. */
  async restart(keepsSnapshot, whileDown) {
    await Promise.all([kill(this.primary.child), kill(this.replica.child)]);
    if (!keepsSnapshot) rmSync(join(this.primary.directory, 'dump.rdb'), { force: true });
    await whileDown();
    await this.primary.start();
    await this.#addReplica();
  }

  async failOver(whileDown) {
    await kill(this.primary.child);
    await whileDown();
    await this.#promote();
    await this.#addReplica();
  }

  /** The two change roles. The former primary keeps its clients. */
  async switchOver() {
    const former = this.primary;
    const mend = this.replication.impair(['cut']);
    await former.call('replicaof', HOST, this.replication.port);
    await this.#promote();
    mend();
    this.replica = former;
    await this.#awaitReplica();
  }

  async #promote() {
    await this.replica.call('replicaof', 'no', 'one');
    this.primary = this.replica;
  }

  async #addReplica() {
    this.replica = await new RedisProcess(this.#root).start();
    await this.replica.call('replicaof', HOST, this.replication.port);
    await this.#awaitReplica();
  }

  /** A primary's first replica changes its replication id, so that must be over before a round is. */
  async #awaitReplica() {
    const isUp = async () => (await this.replica.call('info', 'replication')).includes('status:up');
    if (!(await eventually(isUp))) throw new Error('The replica did not catch up');
  }
}
