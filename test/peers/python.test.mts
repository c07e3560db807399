import { once } from 'node:events';
import { expect, test } from 'vitest';
import { certificate } from '../support/certificate.mts';
import { digest } from '../support/data.mts';
import { closed, collectMessages } from '../support/events.mts';
import { requirePython, startPython } from '../support/python.mts';
import { startServer } from '../support/servers.mts';
import { borrowed, isNative, NATIVE_IO } from '../support/tls.mts';
import { MESSAGES } from './setups.mts';

const ECHO_CLIENT = `
import asyncio, ssl, sys, websockets

async def main(url, version, ca):
    context = ssl.create_default_context(cadata=ca)
    context.maximum_version = ssl.TLSVersion[version]
    async with websockets.connect(url, ssl=context) as socket:
        async for message in socket:
            await socket.send(message)
        print(socket.close_code, socket.close_reason)

asyncio.run(main(*sys.argv[1:]))
`;

test.for([
  ['TLSv1_2', false],
  ['TLSv1_3', { threshold: 0 }],
])("Python's websockets talks to the server over %s", async ([version, deflate], context) => {
  requirePython(context, 'import websockets');
  const { server, url } = await startServer({ tls: certificate(), perMessageDeflate: deflate });
  const lines = startPython('-c', ECHO_CLIENT, url, version, certificate().cert);
  const [socket] = await once(server, 'connection');
  await borrowed(socket);
  const received = collectMessages(socket);
  for (const message of MESSAGES) socket.send(message);
  expect((await received.take(MESSAGES.length)).map(digest)).toEqual(MESSAGES.map(digest));
  expect(isNative(socket)).toBe(NATIVE_IO);
  socket.close(1000, 'done');
  expect(await closed(socket)).toEqual({ code: 1000, reason: 'done' });
  expect(await lines.next()).toBe('1000 done');
});
