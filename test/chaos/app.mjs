// What server.mjs and worker.mjs share: the way to Redis, and the way to their AppProcess.
import { redisAdapter } from 'fleetws/redis';
import { sabotage } from './sabotage.mjs';
import { HOST, REDIS_TIMEOUT } from './settings.mjs';

const [redisPort, sabotageName] = process.argv.slice(2);
sabotage(sabotageName);
process.on('disconnect', () => process.exit());

export const adapter = redisAdapter({
  url: `redis://${HOST}:${redisPort}`,
  timeout: REDIS_TIMEOUT,
});

/** Fails the run, unless an outage of Redis explains the error. */
export function report(error) {
  if (!/^FLEETWS_ERR_ADAPTER_(UNAVAILABLE|DROPPED)$/.test(error.code))
    process.send({ error: error.stack });
}

/** Answers `ask` with these methods, and with `erase` and `history` of the `kinds` of topics. */
export function serve(kinds, methods, greeting) {
  const all = {
    erase: ({ kind, id, position }) =>
      position ? kinds[kind].erase(id, position) : kinds[kind].erase(id),
    history: ({ kind, id, last }) => kinds[kind].history(id, { last }),
    ...methods,
  };
  process.on('message', async ({ id, method, params }) => {
    try {
      process.send({ id, result: await all[method](params) });
    } catch (error) {
      report(error);
      process.send({ id, failure: `${error}` });
    }
  });
  process.send({ greeting });
}
