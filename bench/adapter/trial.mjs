// One trial: a client has server A publish, through Redis, to a client of server B.

import { inBench } from '../lib/paths.mjs';
import { inheritedEnv, withChildren } from '../lib/processes.mjs';
import { HOST, startRedis } from '../lib/servers.mjs';

/** Costs are in microseconds of CPU per publish. `perCpuSecond` counts both servers, and not Redis. */
export function runTrial({ program, checkout }, pattern, { cores, warmup, seconds }) {
  return withChildren(async (start) => {
    function run(name, core, file, settings) {
      const command = [process.execPath, inBench(file), JSON.stringify(settings)];
      return start({ name, core, command, env: { ...inheritedEnv, FLEETWS_ENGINE: 'native' } });
    }
    const redis = await startRedis(start, cores.load);
    const redisUrl = `redis://${HOST}:${redis.port}`;
    const file = `programs/relay-${program}.mjs`;
    const servers = await Promise.all(
      [false, true].map((listens) =>
        run('server', cores.subject, file, { redisUrl, checkout, listens }).receive(),
      ),
    );
    const load = run('load', cores.load, 'adapter/load.mjs', {
      ...pattern,
      ports: servers.map(({ port }) => port),
      pids: [...servers.map(({ pid }) => pid), redis.child.pid],
      socketIo: program === 'socket.io',
      warmup,
      seconds,
    });
    const figures = await load.receive(30 + warmup + seconds);
    return { ...figures, perCpuSecond: 1e6 / (figures.publisher + figures.subscriber) };
  });
}
