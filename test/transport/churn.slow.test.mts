import { expect, test, vi } from 'vitest';
import { closed, turns } from '../support/events.mts';
import { dial } from '../support/servers.mts';
import { OVER_TLS, resetTcp } from '../support/tls.mts';
import { expectForcedPath, PLACES, seededPicker, startOn } from './setups.mts';

const TOTAL = OVER_TLS ? 800 : 2000;
const AT_ONCE = 32;
const ENDED_PER_TURN = 8;
const ROOMS = 4;

vi.setConfig({ testTimeout: 120_000 });

const ENDINGS = [
  ({ socket }) => socket.terminate(),
  ({ socket }) => socket.close(),
  ({ request }) => request.socket.destroy(),
  ({ request }) => resetTcp(request.socket),
  ({ client }) => client.terminate(),
  ({ clientTcp }) => clientTcp.destroy(),
  ({ clientTcp }) => resetTcp(clientTcp),
  ({ socket, client }) => [socket.terminate(), client.terminate()],
];

/**
 * Both ends of every connection are in this process, so a descriptor that one end frees is taken
 * by the next to be dialled or accepted. Every message names who may get it and its place in their
 * sequence. Stray bytes show as a wrong name, a gap, a protocol error or a broken handshake.
 */
class Churn {
  pairs = [];
  /** Open at both ends, and not yet chosen to be ended. */
  live = [];
  ended = 0;
  faults = [];
  checked = 0;
  descriptors = new Set();
  closings = [];
  #sent = new Map();

  constructor({ server, url }) {
    this.server = server;
    this.url = url;
    server.on('connection', (socket, request) => {
      const pair = Object.assign(this.pairs[request.url.slice(1)], { socket, request });
      server.join(socket, pair.room);
      this.#check(pair, socket, [`from ${pair.id}`]);
      this.#check(pair, pair.client, ['all', pair.room, `to ${pair.id}`]);
    });
  }

  dial() {
    const id = this.pairs.length;
    const client = dial(`${this.url}/${id}`);
    const pair = { id, client, room: `room ${id % ROOMS}` };
    this.pairs.push(pair);
    client.on('error', (error) => this.faults.push(`client ${id}: ${error.message}`));
    client.on('open', () => this.live.push(pair));
    client.on('upgrade', ({ socket }) => {
      pair.clientTcp = socket;
      this.descriptors.add(socket._handle.fd);
    });
  }

  /** Sends in every way, to and from `pairs` whether or not they are still open. */
  talk(pairs) {
    this.server.broadcast(this.#next('all'));
    for (let room = 0; room < ROOMS; room++) {
      this.server.publish(`room ${room}`, this.#next(`room ${room}`));
    }
    for (const { id, socket, client } of pairs) {
      socket.send(this.#next(`to ${id}`));
      client.send(this.#next(`from ${id}`));
    }
  }

  end(pair, ending) {
    ending(pair);
    this.ended++;
    if (this.pairs.length < TOTAL + AT_ONCE) this.dial();
  }

  #next(channel) {
    this.#sent.set(channel, this.#peek(channel) + 1);
    return `${channel}:${this.#peek(channel) - 1}`;
  }

  #peek(channel) {
    return this.#sent.get(channel) ?? 0;
  }

  #check(pair, end, channels) {
    const due = new Map(channels.map((channel) => [channel, this.#peek(channel)]));
    this.closings.push(closed(end));
    end.on('error', (error) => this.faults.push(`${pair.id}: ${error.message}`));
    end.on('message', (data) => {
      const [channel, position] = data.toString().split(':');
      if (due.get(channel) !== Number(position)) this.faults.push(`${pair.id} got ${data}`);
      else due.set(channel, Number(position) + 1);
      this.checked++;
    });
  }
}

test.each(PLACES)('on %s, no byte of a churning crowd reaches the wrong peer', async (place) => {
  const pick = seededPicker(place);
  const started = await startOn(place);
  const churn = new Churn(started);
  while (churn.pairs.length < AT_ONCE) churn.dial();

  for (let chosen = 0; churn.ended < TOTAL || churn.live.length < AT_ONCE; await turns()) {
    expect(churn.faults).toEqual([]);
    const talkers = [...churn.live];
    churn.talk(talkers);
    const count = talkers.length > AT_ONCE / 2 ? Math.min(ENDED_PER_TURN, TOTAL - chosen) : 0;
    for (const limit = chosen + count; chosen < limit; chosen++) {
      const [pair] = churn.live.splice(pick(churn.live.length), 1);
      const end = () => churn.end(pair, ENDINGS[pick(ENDINGS.length)]);
      // Some end here, between two sends, and some while a batch of reads is being handled.
      if (pick(3) > 0) end();
      else pair[pick(2) ? 'socket' : 'client'].once('message', end);
    }
    churn.talk(talkers);
  }

  await expect.poll(() => started.server.clients.size, { timeout: 10_000 }).toBe(AT_ONCE);
  expectForcedPath(started.server, AT_ONCE);
  for (const { client } of churn.live) client.close();
  await Promise.all(churn.closings);
  expect(churn.faults).toEqual([]);
  expect(churn.closings).toHaveLength(2 * (TOTAL + AT_ONCE));
  expect(churn.checked).toBeGreaterThan(10 * TOTAL);
  expect(churn.descriptors.size).toBeLessThan(TOTAL / 10);
});
