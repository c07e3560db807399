// Disturbs a server's connections in every way while its I/O threads have batches. Both ends of each
// connection are in this process, so each knows exactly what is due to it. A fault is thrown.
import assert from 'node:assert/strict';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { WebSocket } from 'fleetws';
import { WebSocket as WsClient } from 'ws';
import {
  decode,
  dial,
  encode,
  KiB,
  pickSize,
  progress,
  seededPicker,
  startServer,
  until,
} from './traffic.mjs';

const ROOMS = 3;
const EVERYONE = ROOMS;
const TURNS_PER_WAVE = 24;
const CHOKED = 5;
const NEVER = new Int32Array(new SharedArrayBuffer(4));

/** One end of a connection. */
class End {
  /** What has been sent to this end, and has not arrived. */
  due = [];
  callbacks = 0;
  closeCode;

  constructor(pair, name, socket, source) {
    Object.assign(this, { pair, name: `${name} ${pair.id}`, socket, source });
  }

  get isOpen() {
    return this.socket.readyState === WebSocket.OPEN;
  }

  /** What this end is still waiting for, if anything. */
  get missing() {
    const { name, due, callbacks, pair } = this;
    if (callbacks > 0) return `${name} lacks ${callbacks} callbacks`;
    if (pair.ending)
      return this.closeCode ? undefined : `${name} is not closed after ${pair.ending}`;
    return due.length > 0 ? `${name} lacks ${JSON.stringify(due[0])}` : undefined;
  }

  receive(bytes) {
    const [got, due] = [decode(bytes), this.due.shift()];
    if (got.source === due?.source && got.number === due.number && got.size === due.size) return;
    assert.fail(`${this.name} got ${JSON.stringify(got)} instead of ${JSON.stringify(due)}`);
  }

  /** Only a connection that was broken on purpose may lose anything. */
  assertBroken(fault) {
    const { ending } = this.pair;
    assert(ending && ending !== 'close', `${this.name} ${fault} after ${ending ?? 'no ending'}`);
  }

  onClose(code) {
    this.closeCode = code;
    if (code === 1000 && this.due.length === 0) assert.equal(this.pair.ending, 'close');
    else this.assertBroken(`closed with ${code} and ${this.due.length} messages due`);
  }
}

const ENDINGS = [
  ['close', ({ near }) => near.socket.close(1000)],
  ['close', ({ far }) => far.socket.close(1000)],
  ['close', ({ near, far }) => [near.socket.close(1000), far.socket.close(1000)]],
  ['terminate', ({ near }) => near.socket.terminate()],
  ['terminate', ({ near }) => near.socket.terminate()],
  ['terminate', ({ far }) => far.socket.terminate()],
  ['destroy', ({ request }) => request.socket.destroy()],
  ['reset', ({ request }) => (request.socket._parent ?? request.socket).resetAndDestroy()],
  ['reset', ({ tcp }) => tcp.resetAndDestroy()],
];

class Storm {
  counts = { connections: 0, messages: 0, handovers: 0, backlogs: 0 };
  /** By id, until both ends have closed. `near` is the server's end, and `far` the client. */
  pairs = new Map();
  /** Open at both ends, and not yet chosen to be ended. */
  live = [];
  /** By source, the number of its next message. */
  numbers = [];
  /** Upgrades that wait to take over the channel of a connection that has just gone. */
  held = [];
  resumptions = [];
  /** How many more disturbances listeners may cause in this turn. */
  allowance = 0;

  constructor(settings) {
    this.settings = settings;
    this.pick = seededPicker(`${settings.seed} ${settings.place}`);
  }

  async start() {
    const verifyClient = ({ req }, admit) => {
      if (this.allowance === 0 || this.pick(2)) return admit(true);
      // With a net.Socket, it gives up the channel that it was accepted on.
      if (this.pick(2)) req.socket;
      this.held.push(admit);
    };
    this.server = await startServer(this.settings, { verifyClient });
    this.server.on('connection', (socket, request) => {
      const pair = this.pairs.get(Number(request.url.slice(1)));
      pair.request = request;
      pair.near = this.watch(new End(pair, 'socket', socket, pair.far.source + 1));
      this.server.join(socket, `room ${pair.id % ROOMS}`);
      this.maybeDisturb(pair, 2);
    });
    while (this.pairs.size < this.settings.connections) this.dial();
    await this.settle();
  }

  /** fleetws's clients compete for channels, and those of `ws` share no code with the server. */
  dial() {
    const id = this.counts.connections++;
    const Client = this.pick(3) ? WebSocket : WsClient;
    const { client, tcp } = dial(Client, this.settings, this.server.address().port, id);
    const pair = { id, tcp };
    pair.far = this.watch(new End(pair, 'client', client, EVERYONE + 1 + 2 * id));
    this.pairs.set(id, pair);
    client.on('open', () => {
      this.live.push(pair);
      progress();
    });
  }

  watch(end) {
    const { socket, pair } = end;
    socket.on('error', (error) => end.assertBroken(`had the error ${error.message}`));
    socket.on('message', (bytes) => {
      end.receive(bytes);
      this.counts.messages++;
      this.maybeDisturb(pair, 40);
      if (end.due.length === 0) progress();
    });
    socket.on('close', (code) => {
      end.onClose(code);
      if (end === pair.near) this.held.pop()?.(true);
      progress();
    });
    return end;
  }

  next(source, size) {
    this.numbers[source] ??= 0;
    return { source, number: this.numbers[source]++, size };
  }

  send(end, size = pickSize(this.pick)) {
    const { pair, socket } = end;
    const message = this.next(end.source, size);
    const { isOpen } = end;
    if (isOpen) (end === pair.near ? pair.far : pair.near).due.push(message);
    if (this.pick(3)) return socket.send(encode(message));
    let calls = 0;
    end.callbacks++;
    socket.send(encode(message), (error) => {
      assert.equal(++calls, 1, `${end.name} ran a callback again`);
      if (!isOpen) assert(error, `${end.name} sent a message though it was not open`);
      else if (error) end.assertBroken(`failed to send: ${error.message}`);
      this.maybeDisturb(pair, 40);
      if (--end.callbacks === 0) progress();
    });
  }

  publish(source, size = pickSize(this.pick)) {
    const message = this.next(source, size);
    for (const { id, near, far } of this.pairs.values()) {
      if (near?.isOpen && (source === EVERYONE || source === id % ROOMS)) far.due.push(message);
    }
    if (source === EVERYONE) this.server.broadcast(encode(message));
    else this.server.publish(`room ${source}`, encode(message));
  }

  talk() {
    this.publish(this.pick(2) ? EVERYONE : this.pick(ROOMS));
    for (const { near, far } of this.pairs.values()) {
      if (!near || far.socket.readyState === WebSocket.CONNECTING) continue;
      if (this.pick(2)) this.send(near);
      if (this.pick(3)) this.send(far);
    }
  }

  /** Overflows the outbox, which gives it to the threads there and then. */
  flood({ near }) {
    for (let count = 0; count < 20; count++) this.send(near, 50 * KiB + this.pick(13 * KiB));
  }

  /**
   * Hands a connection over in the very batch that fills its socket's buffer, where TLS has encrypted
   * more than was sent. A few peers stop reading, each a message behind the one before. So when the
   * first is seen to be full, another is filling.
   */
  async choke() {
    const pairs = this.live.slice(-CHOKED);
    for (const { far } of pairs) this.pause(far.socket);
    for (let step = 0; ; step++) {
      const isFull = pairs[0].near.socket.bufferedAmount > 100 * KiB;
      for (const { near } of pairs.slice(0, step + 1)) this.send(near, 60 * KiB);
      await nextTurn();
      // The threads get time to do the batch, which the event loop must not hear of.
      Atomics.wait(NEVER, 0, 0, isFull ? 10 : 1);
      if (isFull) break;
    }
    for (const pair of pairs) this.handOver(pair);
    await this.settle();
  }

  /** A frame that the application writes itself must come behind all that it has sent. */
  writeFrame({ near, far, request }) {
    const message = this.next(near.source, this.pick(100));
    const payload = encode(message);
    far.due.push(message);
    request.socket.write(Buffer.concat([Buffer.of(0x82, payload.length), payload]));
  }

  pause(stream, turns = 1 + this.pick(4)) {
    stream.pause();
    this.resumptions.push({ turns, stream });
  }

  handOver(pair) {
    const { socket } = pair.request;
    const use = this.pick(4);
    if (use === 0) socket.on('data', () => {});
    else if (use === 1) socket.setTimeout(600_000);
    else if (use === 2) this.pause(socket);
    else this.writeFrame(pair);
    this.counts.handovers++;
  }

  end(pair, [name, act] = ENDINGS[this.pick(ENDINGS.length)]) {
    this.live.splice(this.live.indexOf(pair), 1);
    pair.ending = name;
    act(pair);
  }

  disturb(pair = this.live[this.pick(this.live.length)]) {
    if (this.live.length < this.settings.connections * 0.75) return;
    const roll = this.pick(10);
    if (roll < 2) this.pause(pair.near.socket);
    else if (roll < 3) this.pause(pair.far.socket);
    else if (roll < 4) pair.request.socket;
    else if (roll < 6) this.handOver(pair);
    else {
      this.end(pair);
      this.held.pop()?.(true);
      this.dial();
    }
    if (this.pick(2)) this.send(pair.near);
  }

  /** Listeners run while the threads read the next round. */
  maybeDisturb(pair, odds) {
    if (this.allowance <= 1 || this.pick(odds) > 0) return;
    this.allowance--;
    this.disturb(this.pick(2) && this.live.includes(pair) ? pair : undefined);
  }

  /** One peer does not read for a whole wave, and is sent more than the kernel takes. */
  async wave() {
    const slow = this.live[this.pick(this.live.length)];
    this.pause(slow.far.socket, TURNS_PER_WAVE);
    for (let turn = 0; turn < TURNS_PER_WAVE; turn++) {
      this.allowance = 4;
      this.talk();
      if (turn % 4 === 0) {
        if (slow.near.socket.bufferedAmount > 1024 * KiB) this.counts.backlogs++;
        this.flood(slow);
        if (this.pick(8) === 0 && !slow.ending) this.disturb(slow);
        this.disturb();
      }
      this.disturb();
      if (this.pick(2)) this.talk();
      await nextTurn();
      for (const { stream } of this.resumptions.filter((each) => --each.turns === 0))
        stream.resume();
    }
    await this.settle();
  }

  /** Nothing new is sent, so a wake-up that was lost shows as a stall. */
  async settle() {
    this.allowance = 0;
    for (const { stream, turns } of this.resumptions.splice(0)) if (turns > 0) stream.resume();
    for (const admit of this.held.splice(0)) admit(true);
    for (const pair of this.pairs.values()) {
      await until(() => {
        if (!pair.ending && !this.live.includes(pair)) return `${pair.far.name} is not open`;
        return pair.near.missing ?? pair.far.missing;
      });
      if (pair.ending) this.pairs.delete(pair.id);
    }
  }

  async finish() {
    this.talk();
    for (const pair of [...this.live]) this.end(pair, ENDINGS[this.pick(3)]);
    await this.settle();
    assert.equal(this.server.clients.size, 0);
    this.server.close();
    this.server.options.server?.close();
  }
}

export async function run(settings) {
  const storm = new Storm(settings);
  await storm.start();
  if (settings.certificate) await storm.choke();
  const deadline = performance.now() + 1000 * settings.seconds;
  do await storm.wave();
  while (performance.now() < deadline || storm.counts.backlogs === 0);
  const { ioThreads, nativeConnections } = storm.server.stats();
  await storm.finish();
  return { ...storm.counts, ioThreads, nativeConnections };
}
