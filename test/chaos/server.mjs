// One server of the chaos run: a chat, written as an application would write it.
import { setTimeout as sleep } from 'node:timers/promises';
import { Server } from 'fleetws';
import { RpcServer } from 'fleetws/rpc';
import { adapter, report, serve } from './app.mjs';
import { HISTORY_SIZE, HOST, TOPICS } from './settings.mjs';

const server = new Server({
  host: HOST,
  port: 0,
  adapter,
  authenticate({ url }) {
    const user = new URLSearchParams(url.slice(1)).get('user');
    return user.startsWith('visitor') ? { user, rooms: TOPICS.map(({ id }) => id) } : {};
  },
});
const rpc = new RpcServer(server, { userId: (peer) => peer.identity.user });
const CHECK_FAILED = 'The check of tokens is down';
rpc.setAuth(async (token, { peer }) => {
  await sleep(token.checkTakes);
  if (token.checkFails) throw new Error(CHECK_FAILED);
  if (token.isRefused) return false;
  const claims = { ...token.claims, authorizeTakes: token.authorizeTakes };
  if (token.inPlace) Object.assign(peer.identity, claims);
  else peer.identity = claims;
  peer.expireLoginAt(token.exp);
  return true;
});

async function authorize(id, { peer }) {
  const { rooms = [], authorizeTakes } = peer.identity;
  if (authorizeTakes) await sleep(authorizeTakes);
  return rooms.includes(id);
}

const kinds = {};
for (const [kind, size] of Object.entries(HISTORY_SIZE)) {
  kinds[kind] = rpc.topic(kind, {
    authorize,
    history: { size },
    presence: (peer) => ({ name: peer.identity.user }),
  });
}

let publishing = 0;
async function say({ kind, id, text }, { key }) {
  const start = performance.now();
  publishing++;
  try {
    return await kinds[kind].publish(id, text, { key });
  } catch (error) {
    process.send({ refused: text, waited: performance.now() - start });
    throw error;
  } finally {
    publishing--;
  }
}
rpc.register('say', say, { protected: true });
rpc.register('serial', (_params, { peer }) => peer.identity.serial, { protected: true });
rpc.register('members', ({ kind, id }) => kinds[kind].members(id));

server.on('adapterError', report);
rpc.on('handlerError', (error) => error.message === CHECK_FAILED || report(error));

function endLogins({ users, reason }) {
  for (const peer of rpc.peers()) {
    if (!users.includes(peer.identity.user)) continue;
    if (reason === 'expired') peer.expireLoginAt(0);
    else peer.setAuthenticated(false);
  }
}

server.on('listening', () => {
  serve(kinds, { endLogins, publishing: () => publishing }, { port: server.address().port });
});
process.on('SIGTERM', () => server.shutdown({ timeout: 1000 }).then(() => process.exit()));
