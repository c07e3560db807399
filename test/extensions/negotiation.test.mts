import { once } from 'node:events';
import { Server, WebSocket } from 'fleetws';
import { describe, expect, test } from 'vitest';
import { codeOf, INVALID_OPTION } from '../support/backpressure.mts';
import { collectEvents } from '../support/events.mts';
import { faceRawPeer, rawUpgrade, startRawServer, upgradeResponse } from '../support/raw-peer.mts';
import { connectPair, dial, startServer } from '../support/servers.mts';
import { plugin } from './plugins.mts';

const HEADER = 'sec-websocket-extensions';
const fail = () => {
  throw new Error('broken');
};

test.for([
  [{}],
  [[null]],
  [[{ ...plugin('a'), type: 'perframe' }]],
  [[{ ...plugin('a'), rsv2: undefined }]],
  [[plugin('not a token')]],
  [[plugin('a'), plugin('a')]],
])('both ends refuse a list that is not of plug-ins: %#', ([extensions]) => {
  expect(codeOf(() => new Server({ noServer: true, extensions }))).toBe(INVALID_OPTION);
  expect(codeOf(() => new WebSocket('ws://127.0.0.1:1', { extensions }))).toBe(INVALID_OPTION);
});

describe('a server', () => {
  test('gives a plug-in all of its offers and the limit, and sends its answer', async () => {
    const own = plugin('a', {}, { generateResponse: () => ({ level: 3, fast: true }) });
    const offer = 'a; level=5; mode="x"; on, other, a; tag=1; tag=two; __proto__=7';
    const { headers, socket } = await faceRawPeer(
      'server',
      { extensions: [own], maxPayload: 500 },
      offer,
    );
    const second = JSON.parse('{ "tag": [1, "two"], "__proto__": 7 }');
    expect(own.log).toEqual([[[{ level: 5, mode: 'x', on: true }, second], { maxLength: 500 }]]);
    expect([headers[HEADER], socket.extensions]).toEqual(['a; level=3; fast', 'a']);
  });

  test.for([
    ['b, a', 'a'],
    ['c, b, declines', 'b, c'],
    ['permessage-deflate, c', 'c, permessage-deflate'],
    ['permessage-deflate, a', 'a'],
    ['permessage-deflate, declines', 'permessage-deflate'],
    ['unknown', undefined],
  ])('answers "%s" with "%s": its own order, and each bit once', async ([offer, answer]) => {
    const declines = { ...plugin('declines', { rsv1: true }), createServerSession: () => null };
    const rivals = ['a', 'b'].map((name) => plugin(name, { rsv1: true }));
    const extensions = [declines, ...rivals, plugin('c', { rsv2: true })];
    const options = { extensions, perMessageDeflate: true };
    const { headers, socket } = await faceRawPeer('server', options, offer);
    expect([headers[HEADER], socket.extensions]).toEqual([answer, answer ?? '']);
  });

  test('asks no plug-in about a client that it refuses', async () => {
    const own = plugin('a');
    const { port } = await startServer({ extensions: [own], authenticate: () => false });
    expect((await rawUpgrade(port, { [HEADER]: 'a' })).status).toBe(401);
    expect((await rawUpgrade(port, { [HEADER]: 'a; ;' })).status).toBe(400);
    expect(own.log).toEqual([]);
  });

  test.for([
    ['throws', fail],
    ['would add a header', () => ({ x: '1\r\nSet-Cookie: a=b' })],
    ['would add an extension', () => ({ x: '1, other' })],
  ])('answers 500 if a plug-in %s, and serves the next', async ([, generateResponse]) => {
    const extensions = [plugin('good'), plugin('bad', {}, { generateResponse })];
    const started = await startServer({ extensions });
    const reported = once(started.server, 'admissionError');
    expect((await rawUpgrade(started.port, { [HEADER]: 'good, bad' })).status).toBe(500);
    expect((await reported)[0].code).toBe('FLEETWS_ERR_EXTENSION');
    expect(extensions.flatMap(({ closes }) => closes.items)).toEqual(['good', 'bad']);
    const { client } = await connectPair(started, { extensions: [plugin('good')] });
    expect(client.extensions).toBe('good');
  });
});

describe('a client', () => {
  test('offers its plug-ins before compression, and closes those that are not chosen', async () => {
    const first = plugin('a', {}, { generateOffer: () => [{ level: 9 }, { fast: true }] });
    const second = plugin('b');
    const options = { extensions: [first, second], maxPayload: 500 };
    const { headers, socket } = await faceRawPeer('client', options, 'a; level=9');
    expect(headers[HEADER]).toBe(
      'a; level=9, a; fast, b, permessage-deflate; client_max_window_bits',
    );
    expect(first.log).toEqual([[{ maxLength: 500 }], [{ level: 9 }]]);
    expect([socket.extensions, first.closes.items, second.closes.items]).toEqual(['a', [], ['b']]);
  });

  test('goes on without extensions if the server has none', async () => {
    const own = plugin('a');
    const { socket } = await faceRawPeer('client', { extensions: [own] });
    expect([socket.extensions, own.closes.items]).toEqual(['', ['a']]);
  });

  test.for([
    ['unknown', /not requested/],
    ['silent', /not requested/],
    ['a, a', /twice/],
    ['a, b', /reserved bits/],
    ['a, permessage-deflate', /cannot be combined/],
    ['permessage-deflate, c', /cannot be combined/],
    ['c, picky', /does not accept/],
  ])('fails on the answer "%s", and closes every session once', async ([answer, message]) => {
    const extensions = [
      ...['a', 'b'].map((name) => plugin(name, { rsv1: true })),
      plugin('c'),
      plugin('picky', {}, { activate: () => false }),
      plugin('silent', {}, { generateOffer: () => null }),
    ];
    const { url, accept } = await startRawServer();
    const client = dial(url, { extensions });
    const failed = once(client, 'error');
    const { peer, request } = await accept();
    peer.send(upgradeResponse(request, { [HEADER]: answer }));
    expect((await failed)[0].message).toMatch(message);
    expect(extensions.map(({ closes }) => closes.items.length)).toEqual([1, 1, 1, 1, 1]);
  });

  test('closes its sessions when it gives up, or cannot start', async () => {
    const own = plugin('a');
    const { url } = await startRawServer();
    const client = dial(url, { extensions: [own] });
    const events = collectEvents(client);
    client.close();
    await events.take(2);
    const broken = plugin('b', {}, { generateOffer: fail });
    expect(codeOf(() => dial(url, { extensions: [own, broken] }))).toBe('FLEETWS_ERR_EXTENSION');
    expect(() => dial(url, { extensions: [own], protocols: ['a b'] })).toThrow(SyntaxError);
    expect(own.closes.items).toEqual(['a', 'a', 'a']);
  });
});
