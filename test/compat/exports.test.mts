import { PassThrough } from 'node:stream';
import { promisify } from 'node:util';
import { describe, expect, test } from 'vitest';
import { nextEvent } from '../support/events.mts';
import {
  BINARY,
  close,
  encodeFrames,
  FrameDecoder,
  fragments,
  MASK,
  ping,
  pong,
  text,
} from '../support/frames.mts';
import { fleetws, original, same, sameForEach } from './differential.mts';

const ADDED = ['diagnose', 'engine', 'Refusal'];

describe('the module', () => {
  test('has the exports of ws and our own, the same for require and import', async () => {
    const [ours, theirs] = [await import('fleetws'), await import('ws')];
    expect(Object.keys(fleetws).sort()).toEqual([...Object.keys(original), ...ADDED].sort());
    expect(Object.keys(ours).sort()).toEqual([...Object.keys(theirs), ...ADDED, 'Server'].sort());
    for (const [name, value] of Object.entries(ours)) {
      expect(value, name).toBe(name === 'default' ? fleetws : fleetws[name]);
    }
  });

  same('is the WebSocket class', (run) => {
    const { WebSocket } = run;
    run.log(
      'shape',
      WebSocket.WebSocket === WebSocket,
      WebSocket.Server === WebSocket.WebSocketServer,
    );
    for (const name of Object.keys(original)) {
      run.log(
        'shape',
        name,
        WebSocket[name].name,
        Object.getOwnPropertyDescriptor(WebSocket, name),
      );
    }
    const attributes = Object.keys(WebSocket.prototype).sort();
    run.log(
      'shape',
      attributes.map((name) => [
        name,
        Object.getOwnPropertyDescriptor(WebSocket.prototype, name).enumerable,
      ]),
    );
  });

  same('reads and writes the headers', (run) => {
    const { extension, subprotocol } = run.WebSocket;
    const headers = [
      'a',
      'a, b',
      'a,a',
      'a; b; c=1; c="2", a',
      'constructor',
      '',
      ' a',
      'a ',
      'a,',
      'a b',
      'a;',
      'a;b=',
      'a;b="c d"',
      'a;b="\\c"',
      'a;b="c',
      'é',
    ];
    for (const header of headers) {
      run.log('parsed', header);
      run.attempt('parsed', () => {
        const offers = extension.parse(header);
        run.log('parsed', Object.entries(offers), extension.format(offers));
      });
      run.attempt('parsed', () => run.log('parsed', subprotocol.parse(header)));
    }
    run.log('formatted', extension.format({ a: { b: true, c: 1 }, d: [{}, { e: [1, 2] }] }));
  });
});

/** Two accepted extensions, a client's and its server's. */
function negotiate(run, options = {}, libraries = [run.WebSocket, run.WebSocket]) {
  const { format, parse } = run.WebSocket.extension;
  const name = run.WebSocket.PerMessageDeflate.extensionName;
  const overWire = (params) => parse(format({ [name]: params }))[name];
  const client = new libraries[0].PerMessageDeflate(options);
  const server = new libraries[1].PerMessageDeflate({ ...options, isServer: true });
  run.log('terms', client.params, client.offer());
  run.log('terms', client.accept(overWire(server.accept(overWire(client.offer())))), server.params);
  return [client, server];
}

describe('PerMessageDeflate', () => {
  sameForEach(
    'works with that of ws,',
    {
      'with context': {},
      'without context': { clientNoContextTakeover: true, serverMaxWindowBits: 9 },
    },
    async (run, options) => {
      for (const libraries of [
        [run.WebSocket, original],
        [original, run.WebSocket],
      ]) {
        const [client, server] = negotiate(run, options, libraries);
        for (const [data, final] of [
          ['again', true],
          ['again', false],
          ['x'.repeat(70_000), true],
          ['', true],
          ['again', true],
        ]) {
          const compressed = await promisify(client.compress).call(
            client,
            Buffer.from(data),
            final,
          );
          run.log('data', await promisify(server.decompress).call(server, compressed, final));
        }
        client.cleanup();
        server.cleanup();
      }
    },
  );

  same('reports bad terms, corrupt data and too much of it', async (run) => {
    for (const params of [
      { unknown: [true] },
      { server_max_window_bits: ['7'] },
      { client_max_window_bits: ['9', '9'] },
    ]) {
      run.attempt('calls', () => new run.WebSocket.PerMessageDeflate().accept([params]));
    }
    for (const hex of ['ffff', 'f248cdc9c90700']) {
      const [, server] = negotiate(run, { maxPayload: 4 });
      await promisify(server.decompress)
        .call(server, Buffer.from(hex, 'hex'), true)
        .catch(run.callback('calls', hex));
    }
  });
});

describe('Sender and Receiver', () => {
  same('frame data alike', (run) => {
    const keys = [undefined, (mask) => mask.set(MASK), (mask) => mask.fill(0)];
    for (const size of [0, 125, 126, 65_536]) {
      for (const generateMask of keys) {
        for (const flag of [false, true]) {
          const data = Buffer.alloc(size, 'ab');
          const options = {
            opcode: 2,
            fin: flag,
            rsv1: !flag,
            readOnly: flag,
            mask: Boolean(generateMask),
            generateMask,
          };
          const parts = run.WebSocket.Sender.frame(data, options);
          run.log('frames', parts, data, parts.includes(data));
        }
      }
    }
    run.log('frames', run.WebSocket.Sender.frame('é', { opcode: 1, fin: true }));
  });

  sameForEach('talk to those of ws,', { sending: 0, receiving: 1 }, async (run, role) => {
    const libraries = [original, original].with(role, run.WebSocket);
    const [client, server] = negotiate(run, {}, libraries);
    const receiver = new libraries[1].Receiver({
      isServer: true,
      extensions: { 'permessage-deflate': server },
    });
    const wire = new PassThrough();
    const decoder = new FrameDecoder();
    wire.on('data', (chunk) => {
      for (const { fin, rsv, opcode } of decoder.push(chunk)) run.log('wire', fin, rsv, opcode);
    });
    wire.pipe(run.watch('received', receiver, ['message', 'ping', 'pong', 'conclude']));
    const sender = new libraries[0].Sender(wire, { 'permessage-deflate': client });
    const send = (data, options) =>
      sender.send(data, { mask: true, fin: true, ...options }, run.callback('sent', options));
    send('plain');
    send('com', { compress: true, fin: false });
    sender.ping('ping', true);
    send('pressed');
    send(new Blob(['blob']), { binary: true });
    send(Buffer.alloc(300_000), { binary: true, compress: true });
    sender.pong(new Uint8Array(2), true);
    run.attempt('calls', () => sender.ping(Buffer.alloc(126)));
    run.attempt('calls', () => sender.close(1));
    sender.close(1000, 'done', true);
    await nextEvent(receiver, 'conclude');
  });

  const frames = [text('é'), ...fragments(BINARY, ['a', 'bc']), ping('p'), pong(), close()];
  sameForEach(
    'read bytes one by one,',
    {
      'by default': undefined,
      'as fragments': { binaryType: 'fragments' },
      'as ArrayBuffers': { binaryType: 'arraybuffer', allowSynchronousEvents: false },
      'up to maxPayload': { maxPayload: 2 },
      'up to maxFragments': { maxFragments: 1 },
      'only if masked on a server': { isServer: true },
    },
    async (run, options) => {
      const receiver = new run.WebSocket.Receiver(options);
      run.watch('received', receiver, [
        'message',
        'ping',
        'pong',
        'conclude',
        'finish',
        'error',
        'close',
      ]);
      for (const byte of encodeFrames(frames)) receiver.write(Buffer.of(byte));
      await receiver.closed$;
    },
  );
});
