// One checking client. It is built on `ws`, so that it shares no code with the server.
import net from 'node:net';
import { connect, createSecureContext } from 'node:tls';
import WebSocket from 'ws';
import { bodyOf, DOWNLOAD_PARTS, decode, encode, HOST, KiB } from './traffic.mjs';

/** Of ten clients, one compresses with context takeover and one without. */
const COMPRESSION = [
  { threshold: 0 },
  { threshold: 128, serverNoContextTakeover: true, clientNoContextTakeover: true },
  // By default `ws` inflates ten messages a turn, and on a busy machine falls minutes behind.
].map((options) => ({ ...options, concurrencyLimit: 1000 }));

const TLS_VERSIONS = ['TLSv1.2', 'TLSv1.3'];
let secureContexts;

export class Client {
  /** The number that is due next in each stream. */
  #due = { echo: 0, download: 0, all: Number.NaN, room: Number.NaN };
  #tcp;
  #salts;
  #clock = 0;
  #sent = 0;
  #downloading = false;
  #leaving = false;
  /** Set once the connection's end is of the client's own making. */
  #mayClose = false;

  /** `tally` is told of each `message`, and of each `fault` with its kind and the details. */
  constructor({ port, rooms, tls }, id, tally) {
    this.id = id;
    this.tally = tally;
    this.#salts = { echo: id, download: id, all: 0, room: id % rooms };
    const perMessageDeflate = COMPRESSION[Math.floor(id / 7) % 10] ?? false;
    this.socket = new WebSocket(`${tls ? 'wss' : 'ws'}://${HOST}:${port}/${id}`, {
      perMessageDeflate,
      createConnection: () => this.#connect(port, tls),
    });
    this.socket.on('message', (data) => this.#receive(data));
    this.socket.on(
      'error',
      (error) => this.#mayClose || this.#fault('disconnected', error.message),
    );
    this.closed = new Promise((resolve) => this.socket.on('close', resolve));
    this.closed.then((code) => this.#mayClose || this.#fault('disconnected', `code ${code}`));
    this.opened = new Promise((resolve) => {
      this.socket.once('message', resolve).once('close', resolve);
    }).then(() => {
      if (!this.open) return;
      if (Boolean(perMessageDeflate) !== Boolean(this.socket.extensions)) {
        this.#fault('corrupted', 'compression was not agreed as offered');
      }
      if (perMessageDeflate) tally.compressing();
      if (perMessageDeflate === COMPRESSION[0]) this.echo();
    });
  }

  get open() {
    return this.socket.readyState === WebSocket.OPEN;
  }

  ask(command) {
    this.socket.send(encode([command, 0]));
  }

  /** Sends the next message, in two fragments if it is cut at `cut`. */
  echo(cut = 0) {
    const number = this.#sent++;
    const message = encode(['echo', number], bodyOf('echo', number, this.id));
    const binary = number % 2 === 0;
    if (cut > 0) this.socket.send(message.subarray(0, cut), { binary, fin: false });
    this.socket.send(message.subarray(cut), { binary });
  }

  /** Asks for a download at the client's own pace, and reads none of it for a while. */
  nap(milliseconds) {
    this.#downloading = true;
    this.ask('download');
    this.socket.pause();
    setTimeout(() => {
      this.socket.resume();
      this.leave();
    }, milliseconds);
  }

  /** Asks the server how far its streams have got, checks that nothing is missing, and closes. */
  leave() {
    this.#leaving = true;
    if (this.#downloading && this.#due.download < DOWNLOAD_PARTS) return;
    this.ask('bye');
  }

  /** Stops reading and answering for good. With `flood`, the server sends regardless. */
  stall(flood) {
    this.#mayClose = true;
    if (flood) this.ask('flood');
    this.socket.pause();
  }

  /** Ends the connection with a TCP reset, in the middle of a message if `midMessage` is set. */
  reset(midMessage) {
    this.#mayClose = true;
    const reset = () => this.#tcp.destroyed || this.#tcp.resetAndDestroy();
    if (midMessage) this.socket.send(Buffer.alloc(100 * KiB, 'unfinished'), { fin: false }, reset);
    else reset();
  }

  /** Keeps the TCP socket, because a TLSSocket cannot be reset. */
  #connect(port, tls) {
    this.#tcp = net.connect(port, HOST);
    if (!tls) return this.#tcp;
    secureContexts ??= TLS_VERSIONS.map((maxVersion) =>
      createSecureContext({ ca: tls.cert, maxVersion }),
    );
    const secureContext = secureContexts[this.id % TLS_VERSIONS.length];
    return connect({ socket: this.#tcp, host: HOST, secureContext });
  }

  #fault(kind, detail) {
    this.tally.fault(kind, `client ${this.id}: ${detail}`);
  }

  #receive(data) {
    const [clock, stream, digits, body] = decode(data, 3);
    const number = Number(digits);
    this.tally.message();
    if (Number(clock) === this.#clock) return this.#fault('repeated', `${stream} ${number}`);
    if (Number(clock) < this.#clock) return this.#fault('reordered', `${stream} ${number}`);
    this.#clock = Number(clock);

    if (stream === 'hello') {
      Object.assign(this.#due, { all: number, room: Number(body) });
    } else if (stream === 'bye') {
      this.#expect('all', number);
      this.#expect('room', Number(body));
      this.#expect('echo', this.#sent);
      this.#mayClose = true;
      this.tally.departure();
      this.socket.close(1000);
    } else {
      this.#expect(stream, number);
      this.#due[stream] = number + 1;
      if (!body.equals(bodyOf(stream, number, this.#salts[stream]))) {
        this.#fault('corrupted', `${stream} ${number}`);
      }
      if (stream === 'download' && number === DOWNLOAD_PARTS - 1 && this.#leaving) this.leave();
    }
  }

  #expect(stream, number) {
    const due = this.#due[stream];
    if (number === due) return;
    this.#fault(number > due ? 'lost' : 'repeated', `${stream} ${number} came in place of ${due}`);
  }
}
