import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { HOST } from '../lib/servers.mjs';

const PACKET = 1460;

/** What the modem holds before it stops reading. The rest waits in the kernel. */
const MAX_QUEUED = 64 * 1024;

/** One direction of a link. Packets leave one after another at its rate, and then travel. */
export class Wire {
  /** Bytes a second. */
  rate = Infinity;
  queued = 0;
  #delay;
  #waiting = [];
  #travelling = [];
  #freeAt = 0;

  /** `delay` gives the milliseconds that a packet travels. None overtakes another. */
  constructor(delay) {
    this.#delay = delay;
  }

  stopUntil(time) {
    this.#freeAt = time;
  }

  put(bytes, now) {
    this.queued += bytes.length;
    for (let at = 0; at < bytes.length; at += PACKET) {
      this.#waiting.push({ bytes: bytes.subarray(at, at + PACKET), since: now });
    }
  }

  /** What has arrived. The wire keeps its own time, so a late call costs none of its capacity. */
  take(now) {
    while (this.#waiting.length > 0) {
      const { bytes, since } = this.#waiting[0];
      const leftAt = Math.max(this.#freeAt, since) + (1e3 * bytes.length) / this.rate;
      if (leftAt > now) break;
      this.#waiting.shift();
      this.#freeAt = leftAt;
      this.queued -= bytes.length;
      this.#travelling.push({ bytes, dueAt: leftAt + this.#delay() });
    }
    const arrived = [];
    while (this.#travelling[0]?.dueAt <= now) arrived.push(this.#travelling.shift().bytes);
    return Buffer.concat(arrived);
  }
}

/** A TCP relay on loopback for one client, which paces and delays bytes as a modem does. */
export class Link {
  #server = createServer({ noDelay: true });
  #directions = [];

  /** Each direction adds up to half of `jitter` to its half of `roundTrip`, in milliseconds. */
  static async open(target, { rate = Infinity, roundTrip = 0, jitter = 0 }) {
    const link = new Link();
    const delay = () => (roundTrip + Math.random() * jitter) / 2;
    link.down = Object.assign(new Wire(delay), { rate });
    link.#server.once('connection', (near) => {
      const far = connect({ port: target, host: HOST, noDelay: true });
      link.#carry(near, new Wire(delay), far);
      link.#carry(far, link.down, near);
    });
    await once(link.#server.listen(0, HOST), 'listening');
    return link;
  }

  get port() {
    return this.#server.address().port;
  }

  close() {
    this.#server.close();
    for (const { from, timer } of this.#directions) {
      clearInterval(timer);
      from.destroy();
    }
  }

  #carry(from, wire, to) {
    function deliver() {
      const bytes = wire.take(performance.now());
      if (bytes.length > 0) to.write(bytes);
      if (wire.queued > MAX_QUEUED || to.writableNeedDrain) from.pause();
      else from.resume();
    }
    from.on('data', (bytes) => {
      wire.put(bytes, performance.now());
      deliver();
    });
    from.on('error', () => {});
    from.on('close', () => to.destroy());
    this.#directions.push({ from, timer: setInterval(deliver, 2) });
  }
}
