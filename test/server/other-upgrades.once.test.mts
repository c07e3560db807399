import { once } from 'node:events';
import http from 'node:http';
import https from 'node:https';
import { text } from 'node:stream/consumers';
import { describe, expect, test } from 'vitest';
import { certificate } from '../support/certificate.mts';
import { connect, HOST, startServer } from '../support/servers.mts';

/** What Java's HTTP client sends with every request. */
const H2C = { Connection: 'Upgrade, HTTP2-Settings', Upgrade: 'h2c', 'HTTP2-Settings': 'AAEAAEAA' };

describe.each([false, true])('a request that offers h2c (TLS: %s)', (secure) => {
  const tls = secure ? certificate() : undefined;

  async function ask(port, method, body) {
    const options = { host: HOST, port, path: '/health', method, headers: H2C, ca: tls?.cert };
    const request = (secure ? https : http).request({ ...options, agent: false }).end(body);
    const [response] = await once(request, 'response');
    return [response.statusCode, await text(response)];
  }

  test('reaches onRequest, with its body, and WebSockets still connect', async () => {
    const { port, url } = await startServer({
      tls,
      async onRequest(request, response) {
        response.end(`${request.url} ${request.headers.upgrade} ${await text(request)}`);
      },
    });
    expect(await ask(port, 'GET')).toEqual([200, '/health h2c ']);
    expect(await ask(port, 'POST', 'body')).toEqual([200, '/health h2c body']);
    expect((await connect(url)).readyState).toBe(1);
  });

  test('gets 400 without onRequest, as in ws', async () => {
    const { port } = await startServer({ tls });
    expect(await ask(port, 'GET')).toEqual([400, 'Invalid Upgrade header']);
  });
});
