// Each fault is done to a Deployment. Messages flow when it begins, unless it is `beforeTraffic`.

import { setTimeout as sleep } from 'node:timers/promises';
import { HOST, waitFor } from '../lib/servers.mjs';

const OUTAGE_MS = 1000;

async function outage(relay, meanwhile = () => sleep(OUTAGE_MS)) {
  const { target } = relay;
  relay.target = undefined;
  relay.cut();
  await meanwhile();
  relay.target = target;
}

function cutBeforeTraffic(deployment) {
  return outage(deployment.network, () => {
    deployment.speak();
    return sleep(OUTAGE_MS);
  });
}

/** Between the two, the listeners receive only what they had missed. */
async function recoverTwice(deployment) {
  await outage(deployment.network, async () => {
    await sleep(OUTAGE_MS / 2);
    deployment.hush();
    await sleep(OUTAGE_MS / 2);
  });
  await deployment.connected(2);
  await sleep(500);
  await outage(deployment.network);
  await deployment.connected(3);
}

function killServer({ network, first, second }) {
  second.child.kill();
  network.target = first.port;
}

// Each of these gives the Redis that is in service afterwards. `strike` is the moment of the fault.

async function restart(deployment, strike) {
  await strike();
  deployment.redis.child.kill();
  await sleep(OUTAGE_MS);
  return deployment.startRedis();
}

async function flush({ redis }, strike) {
  await strike();
  await redis.call('flushall');
  return redis;
}

/** The replica lacks the primary's last writes. */
async function failOver(deployment, strike) {
  const [primary, replica] = [deployment.redis, await deployment.startRedis()];
  await replica.call('replicaof', HOST, primary.port);
  const isUp = async () => (await replica.call('info')).includes('master_link_status:up');
  await waitFor('the replica', isUp);
  await replica.call('replicaof', 'no', 'one');
  await strike();
  primary.child.kill();
  return replica;
}

/** With `isBehind`, the listeners' server loses its way to Redis just before the fault. */
function ofRedis(fault, isBehind) {
  return async (deployment) => {
    const { first, second } = deployment;
    const { port } = await fault(deployment, () => {
      if (isBehind) {
        second.toRedis.target = undefined;
        second.toRedis.cut();
      }
      return sleep(OUTAGE_MS / 2);
    });
    first.toRedis.target = second.toRedis.target = port;
  };
}

export const FAULTS = {
  cut: { title: 'Link cut for a second', run: ({ network }) => outage(network) },
  silent: {
    title: 'Link gone silent',
    run(deployment) {
      deployment.network.silence();
      return deployment.connected(2);
    },
  },
  quick: {
    title: 'Client back before the server notices',
    delay: 10,
    run(deployment) {
      deployment.network.cutNearSide();
      return deployment.connected(2);
    },
  },
  early: { title: 'Cut before the first message', beforeTraffic: true, run: cutBeforeTraffic },
  'early-ungreeted': {
    title: 'The same, without a greeting',
    beforeTraffic: true,
    greets: false,
    run: cutBeforeTraffic,
  },
  twice: { title: 'Two recoveries in a row', run: recoverTwice },
  kill: { title: 'Server killed', run: killServer },
  restart: { title: 'Redis restarted', run: ofRedis(restart, false) },
  flush: { title: 'Redis flushed', run: ofRedis(flush, false) },
  failover: { title: 'Redis failed over', run: ofRedis(failOver, false) },
  'restart-behind': { title: 'Redis restarted, server behind', run: ofRedis(restart, true) },
  'flush-behind': { title: 'Redis flushed, server behind', run: ofRedis(flush, true) },
  'failover-behind': { title: 'Redis failed over, server behind', run: ofRedis(failOver, true) },
};
