import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { HOST } from '../lib/servers.mjs';

/** A TCP relay on loopback, which stands for a network that can fail. */
export class Relay {
  /** The port that new connections lead to. Without one, they are turned away. */
  target;
  #server = createServer({ noDelay: true }, (near) => this.#accept(near));
  #links = new Set();

  static async open(target) {
    const relay = new Relay();
    relay.target = target;
    await once(relay.#server.listen(0, HOST), 'listening');
    return relay;
  }

  get port() {
    return this.#server.address().port;
  }

  /** Ends all connections, and both sides notice. */
  cut() {
    for (const { near, far } of this.#links) {
      near.destroy();
      far.destroy();
    }
    this.#links.clear();
  }

  /** The connections that there are now carry nothing more, not even a hang-up. */
  silence() {
    for (const link of this.#links) link.isSilent = true;
  }

  /** Ends all connections, and only the side that dialled notices. */
  cutNearSide() {
    this.silence();
    for (const { near } of this.#links) near.destroy();
  }

  close() {
    this.#server.close();
    this.cut();
  }

  #accept(near) {
    if (!this.target) return void near.destroy();
    const far = connect({ port: this.target, host: HOST, noDelay: true });
    const link = { near, far, isSilent: false };
    this.#links.add(link);
    for (const [from, to] of [
      [near, far],
      [far, near],
    ]) {
      from.on('data', (bytes) => link.isSilent || to.write(bytes));
      from.on('close', () => link.isSilent || to.end());
      from.on('error', () => {});
    }
  }
}
