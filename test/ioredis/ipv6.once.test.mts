import { networkInterfaces } from 'node:os';
import { expect, test } from 'vitest';
import { requireRedis, startRedis } from '../adapters/redis-server.mts';
import { runScriptForJson } from '../support/child.mts';
import { HOST } from '../support/servers.mts';
import { VERSIONS } from './versions.mts';

const hasIpv6 = Object.values(networkInterfaces())
  .flat()
  .some(({ address }) => address === '::1');

test.for(Object.keys(VERSIONS))(
  'ioredis %s reaches an IPv6-only name, and an IPv6 address',
  async (version, context) => {
    requireRedis(context);
    if (!hasIpv6) context.skip('The loopback interface has no IPv6 address');
    const { port } = await startRedis('--bind', '::1');
    const result = await runScriptForJson(
      `
    const dns = require('node:dns');
    const { lookup } = dns;
    dns.lookup = (name, options, callback) => {
      if (name !== 'redis.test') return lookup(name, options, callback);
      if (options.family !== 4) return lookup('::1', options, callback);
      process.nextTick(callback, Object.assign(new Error('ENOTFOUND'), { code: 'ENOTFOUND' }));
    };
    const path = ${JSON.stringify(VERSIONS[version])};
    require(path);
    require.cache[require.resolve('ioredis')] = require.cache[path];

    const { Server, WebSocket } = require('fleetws');
    const { redisAdapter } = require('fleetws/redis');
    function finish(result) {
      console.log(JSON.stringify(result));
      process.exit();
    }
    const [a, b] = ['redis.test', '[::1]'].map((host) => {
      const adapter = redisAdapter({ url: 'redis://' + host + ':${port}' });
      return new Server({ host: '${HOST}', port: 0, adapter }).on('adapterError', ({ message }) => finish(message));
    });
    setInterval(() => a.broadcast('heard'), 5);
    b.on('listening', () => {
      new WebSocket('ws://${HOST}:' + b.address().port).on('message', (data) => finish(String(data)));
    });
  `,
      { type: 'commonjs' },
    );
    expect(result).toBe('heard');
  },
);
