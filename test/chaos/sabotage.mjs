// Ways to break the compiled package in memory, to show that the run notices.
import { createHash } from 'node:crypto';
import { createRequire } from 'node:module';

const load = (path) => createRequire(import.meta.url)(`../../dist/${path}.js`);

/** `replacement` gets the original method, bound, and then the arguments. */
function patch(path, className, method, replacement) {
  const { prototype } = load(path)[className];
  const original = prototype[method];
  if (!original) throw new Error(`There is no ${className}.${method} to sabotage`);
  prototype[method] = function (...args) {
    return replacement(original.bind(this), ...args);
  };
}

function replaceSince(since) {
  patch('rpc/topics/history', 'TopicHistory', 'catchUp', (catchUp, subscriber) => {
    subscriber.request.since &&= since;
    return catchUp(subscriber);
  });
}

export const SABOTAGES = {
  'never-leave': () =>
    patch('rpc/topics/presence-replica', 'PresenceReplica', 'set', (set, user, info) => {
      if (info) set(user, info);
    }),
  'ignore-since': () => replaceSince(undefined),
  'gap-at-every-resume': () => replaceSince('999999-unknown'),
  'never-poll'() {
    for (const method of ['tick', 'invalidate'])
      patch('rpc/topics/poller', 'Poll', method, () => {});
  },
  'ignore-keys': () =>
    patch('adapters/redis/topic-writer', 'TopicWriter', 'write', (write, command) =>
      write({ ...command, key: undefined }),
    ),
  'swallow-gaps': () =>
    patch('rpc/client/listeners', 'Listeners', 'emit', (emit, name, ...rest) =>
      name === 'gap' ? true : emit(name, ...rest),
    ),
  'reuse-positions'() {
    const { plain } = load('adapters/redis/scripts').SCRIPTS.append;
    plain.source = plain.source.replace("tag .. '_'", "'same_'");
    plain.sha = createHash('sha1').update(plain.source).digest('hex');
  },
  'retry-backwards': () =>
    patch('rpc/client/offline-calls', 'OfflineCalls', 'putBack', (putBack, calls) =>
      putBack(calls.toReversed()),
    ),
  'never-expire': () => patch('rpc/server/login', 'PeerLogin', 'expireAt', () => {}),
  'never-ask-again': () => patch('rpc/topics/peer-topics', 'PeerTopics', 'review', () => {}),
  'hold-nothing': () => patch('rpc/topics/subscriber', 'Subscriber', 'hold', () => {}),
  'wait-for-ever': () => patch('rpc/client/topic-state', 'TopicState', 'onLoginChange', () => {}),
  'keep-erased-in-cache': () => patch('rpc/topics/feed', 'Feed', 'onErasure', () => {}),
  'gap-at-erasure': () =>
    patch('rpc/client/topic-views', 'TopicViews', 'onEvent', (onEvent, name, event) =>
      onEvent(name === 'rpc.joined' ? 'rpc.gap' : name, event),
    ),
  'erase-too-much': () =>
    patch('adapters/redis/topic-writer', 'TopicWriter', 'write', (write, command) =>
      write({ ...command, position: undefined }),
    ),
  'no-grace': () =>
    patch('rpc/topics/presence', 'TopicPresence', 'remove', (remove, subscriber) =>
      remove(subscriber, false),
    ),
};

/** Every process of the run calls this. An empty name changes nothing. */
export function sabotage(name) {
  if (name) SABOTAGES[name]();
}
