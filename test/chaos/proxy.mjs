import { once } from 'node:events';
import net from 'node:net';
import { HOST } from './settings.mjs';

const END = Symbol('end');
const PUBLISHED = '*3\r\n$7\r\nmessage\r\n';

/** Where the Redis reply that starts at `start` ends, or Infinity if it is incomplete. */
function endOfReply(text, start) {
  const lineEnd = text.indexOf('\r\n', start);
  if (lineEnd < 0) return Infinity;
  const count = Number(text.slice(start + 1, lineEnd));
  let end = lineEnd + 2;
  if (text[start] === '$' && count >= 0) end += count + 2;
  if (text[start] === '*') for (let item = 0; item < count; item++) end = endOfReply(text, end);
  return end <= text.length ? end : Infinity;
}

/** One connection through a proxy. `up` leads away from whoever dialled. */
class Link {
  isSubscriber = false;
  #queues = { up: [], down: [] };
  #sockets;
  #partialReply = '';

  constructor(near, far, proxy) {
    this.proxy = proxy;
    this.#sockets = { up: far, down: near };
    for (const [from, direction] of [
      [near, 'up'],
      [far, 'down'],
    ]) {
      from.setNoDelay(true).setEncoding('latin1');
      from.on('error', () => {});
      from.on('data', (text) => this.#pass(direction, this.#filter(direction, text)));
      from.on('end', () => this.#pass(direction, END));
      from.on('close', () => this.#pass(direction, END));
    }
  }

  pump() {
    for (const [direction, to] of Object.entries(this.#sockets)) {
      if (this.proxy.has(this, 'cut')) to.destroy();
      if (this.proxy.has(this, direction)) continue;
      for (const text of this.#queues[direction].splice(0)) {
        if (text === END) to.end();
        else if (to.writable) to.write(text, 'latin1');
      }
    }
    if (this.#sockets.up.destroyed && this.#sockets.down.destroyed) this.proxy.links.delete(this);
  }

  #pass(direction, text) {
    this.#queues[direction].push(text);
    this.pump();
  }

  #filter(direction, text) {
    if (direction === 'up') this.isSubscriber ||= text.includes('\r\nsubscribe\r\n');
    if (direction === 'up' || !this.isSubscriber) return text;
    let [rest, kept] = [this.#partialReply + text, ''];
    for (let end = endOfReply(rest, 0); end < Infinity; end = endOfReply(rest, 0)) {
      if (!(rest.startsWith(PUBLISHED) && this.proxy.has(this, 'deaf'))) kept += rest.slice(0, end);
      rest = rest.slice(end);
    }
    this.#partialReply = rest;
    return kept;
  }
}

/** A TCP proxy on loopback whose links can be impaired. */
export class FaultyProxy {
  links = new Set();
  #impairments = new Set();

  /** `target` gives the options of `net.connect` for each new link, or nothing to refuse it. */
  static async start(target) {
    const proxy = new FaultyProxy();
    const server = net.createServer({ allowHalfOpen: true }, (near) => {
      const address = target();
      if (!address) return void near.destroy();
      const link = new Link(near, net.connect({ ...address, allowHalfOpen: true }), proxy);
      proxy.links.add(link);
      link.pump();
    });
    await once(server.listen(0, HOST), 'listening');
    proxy.port = server.address().port;
    return proxy;
  }

  /**
   * Impairs the matching links, new ones too, until the result is called. The effects are:
   * - `cut`, which closes a link and drops what it holds;
   * - `up` and `down`, which hold back the bytes and the end of that direction;
   * - `deaf`, which drops what Redis publishes, and lets the connection look healthy.
   */
  impair(effects, matches = () => true) {
    const impairment = { effects, matches };
    this.#impairments.add(impairment);
    this.#pump();
    return () => {
      this.#impairments.delete(impairment);
      this.#pump();
    };
  }

  has(link, effect) {
    for (const { effects, matches } of this.#impairments) {
      if (effects.includes(effect) && matches(link)) return true;
    }
    return false;
  }

  #pump() {
    for (const link of this.links) link.pump();
  }
}
