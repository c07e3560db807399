import { describe, expect, test } from 'vitest';
import { collectEvents } from '../support/events.mts';
import { faceRawPeer, rawUpgrade, startRawServer, upgradeResponse } from '../support/raw-peer.mts';
import { dial, startServer } from '../support/servers.mts';

const NAME = 'permessage-deflate';
const SERVER_RESETS = 'server_no_context_takeover';
const CLIENT_RESETS = 'client_no_context_takeover';
const SERVER_BITS = 'server_max_window_bits';
const CLIENT_BITS = 'client_max_window_bits';

const extension = (...parameters) => [NAME, ...parameters].join('; ');

/** The order of parameters carries no meaning. */
const partsOf = (header) => header?.split(/;\s*/).sort();

/** Wrong in an offer and in a response alike. */
const BAD_PARAMETERS = [
  ...['7', '16', '0', '010', '9.0', 'ten'].flatMap((bits) => [
    extension(`${SERVER_BITS}=${bits}`),
    extension(`${CLIENT_BITS}=${bits}`),
  ]),
  extension(SERVER_BITS),
  extension(`${SERVER_RESETS}=1`),
  extension(`${CLIENT_RESETS}=true`),
  extension(SERVER_RESETS, SERVER_RESETS),
  extension(`${SERVER_BITS}=10`, `${SERVER_BITS}=10`),
  extension('unknown'),
  extension('__proto__=1'),
  extension('constructor'),
];
const UNPARSABLE = [
  extension(`${SERVER_BITS}="10`),
  extension(`${SERVER_BITS}=""`),
  extension(`${CLIENT_BITS}=""`),
  extension('', SERVER_RESETS),
];
const MALFORMED = [...BAD_PARAMETERS, ...UNPARSABLE];

describe('a server', () => {
  async function answerTo(offer, perMessageDeflate) {
    const { port } = await startServer({ perMessageDeflate });
    const { status, headers } = await rawUpgrade(port, { 'Sec-WebSocket-Extensions': offer });
    return { status, parts: partsOf(headers['sec-websocket-extensions']) };
  }

  test.each([
    [NAME, true, []],
    ...BAD_PARAMETERS.map((offer) => [
      `${offer}, ${extension(SERVER_RESETS)}`,
      true,
      [SERVER_RESETS],
    ]),
    [extension(SERVER_RESETS), true, [SERVER_RESETS]],
    [extension(CLIENT_RESETS), true, [CLIENT_RESETS]],
    [extension(`${SERVER_BITS}=8`), true, [`${SERVER_BITS}=8`]],
    [extension(`${SERVER_BITS}=15`), true, [`${SERVER_BITS}=15`]],
    [extension(CLIENT_BITS), true, []],
    [extension(`${CLIENT_BITS}=9`), true, [`${CLIENT_BITS}=9`]],
    [extension(`${SERVER_BITS}="10"`), true, [`${SERVER_BITS}=10`]],
    [extension(`${SERVER_BITS}="1\\1"`), true, [`${SERVER_BITS}=11`]],
    [`${NAME}\t;${SERVER_RESETS} ;\t${CLIENT_RESETS}`, true, [SERVER_RESETS, CLIENT_RESETS]],
    [`x-other; mode="fast", ${NAME}`, true, []],
    [`constructor; toString, __proto__; __proto__=1, ${NAME}`, true, []],
    [['x-other', extension(SERVER_RESETS)], true, [SERVER_RESETS]],
    [`${extension(SERVER_RESETS)}, ${NAME}`, true, [SERVER_RESETS]],
    [`${extension(SERVER_RESETS)}, ${NAME}`, { serverNoContextTakeover: false }, []],
    [
      `${extension(`${SERVER_BITS}=9`)}, ${NAME}`,
      { serverMaxWindowBits: 12 },
      [`${SERVER_BITS}=12`],
    ],
    [NAME, { serverNoContextTakeover: true }, [SERVER_RESETS]],
    [NAME, { clientNoContextTakeover: true }, [CLIENT_RESETS]],
    [extension(`${SERVER_BITS}=13`), { serverMaxWindowBits: 11 }, [`${SERVER_BITS}=11`]],
    [extension(CLIENT_BITS), { clientMaxWindowBits: 10 }, [`${CLIENT_BITS}=10`]],
    [extension(`${CLIENT_BITS}=12`), { clientMaxWindowBits: false }, []],
  ])('offered %j under %j agrees to %j', async (offer, options, parameters) => {
    const parts = partsOf(extension(...parameters));
    expect(await answerTo(offer, options)).toEqual({ status: 101, parts });
  });

  test.each([
    [NAME, undefined],
    [NAME, false],
    ...BAD_PARAMETERS.map((offer) => [offer, true]),
    ['x-webkit-deflate-frame', true],
    ['constructor', true],
    ['__proto__; hasOwnProperty=1, toString', true],
  ])('offered %j under %j sends no extensions header', async (offer, options) => {
    expect(await answerTo(offer, options)).toEqual({ status: 101, parts: undefined });
  });

  test.each([
    ...UNPARSABLE.map((offer) => [offer, true]),
    [extension(SERVER_RESETS), { serverNoContextTakeover: false }],
    [extension(`${SERVER_BITS}=10`), { serverMaxWindowBits: false }],
    [extension(`${SERVER_BITS}=10`), { serverMaxWindowBits: 11 }],
    [extension(`${CLIENT_BITS}=10`), { clientMaxWindowBits: 11 }],
    [NAME, { clientMaxWindowBits: 11 }],
  ])('offered %j under %j answers 400', async (offer, options) => {
    expect(await answerTo(offer, options)).toEqual({ status: 400, parts: undefined });
  });
});

describe('a client', () => {
  test.each([
    [{}, extension(CLIENT_BITS)],
    [false, undefined],
    [{ clientMaxWindowBits: false }, NAME],
    [{ clientMaxWindowBits: 9 }, extension(`${CLIENT_BITS}=9`)],
    [{ serverMaxWindowBits: 10 }, extension(`${SERVER_BITS}=10`, CLIENT_BITS)],
    [{ serverNoContextTakeover: true }, extension(SERVER_RESETS, CLIENT_BITS)],
    [{ clientNoContextTakeover: true }, extension(CLIENT_RESETS, CLIENT_BITS)],
  ])('under %j offers %j, and goes without if declined', async (perMessageDeflate, offer) => {
    const { socket, peer, headers } = await faceRawPeer('client', { perMessageDeflate });
    expect(partsOf(headers['sec-websocket-extensions'])).toEqual(partsOf(offer));
    expect(socket.extensions).toBe('');
    socket.send('a'.repeat(5000));
    expect((await peer.frames.next()).rsv).toBe(0);
  });

  test.each([
    NAME,
    extension(`${SERVER_BITS}="12"`),
    extension(SERVER_RESETS, CLIENT_RESETS, `${SERVER_BITS}=8`, `${CLIENT_BITS}=8`),
  ])('accepts the answer %j by default', async (answer) => {
    const { socket } = await faceRawPeer('client', {}, answer);
    expect(socket.extensions).toBe(NAME);
  });

  const invalid = 'Invalid Sec-WebSocket-Extensions header';
  const unasked = 'Server indicated an extension that was not requested';

  test.each([
    ...MALFORMED.map((answer) => [answer, true, invalid]),
    [extension(CLIENT_BITS), true, invalid],
    [`${NAME}, ${NAME}`, true, invalid],
    [extension(`${CLIENT_BITS}=12`), { clientMaxWindowBits: 10 }, invalid],
    [extension(`${CLIENT_BITS}=12`), { clientMaxWindowBits: false }, invalid],
    [extension(CLIENT_RESETS), { clientNoContextTakeover: false }, invalid],
    [extension(`${SERVER_BITS}=12`), { serverMaxWindowBits: 10 }, invalid],
    [NAME, { serverMaxWindowBits: 10 }, invalid],
    [NAME, { serverNoContextTakeover: true }, invalid],
    ['constructor', true, unasked],
    [`${NAME}, x-other`, true, unasked],
    [NAME, false, 'Server sent a Sec-WebSocket-Extensions header but no extension was requested'],
  ])('refuses the answer %j under %j', async (answer, perMessageDeflate, message) => {
    const { url, accept } = await startRawServer();
    const events = collectEvents(dial(url, { perMessageDeflate }));
    const { peer, request } = await accept();
    peer.send(upgradeResponse(request, { 'Sec-WebSocket-Extensions': answer }));
    expect(await events.take(2)).toEqual([
      ['error', message],
      ['close', 1006, ''],
    ]);
  });
});
