import { Rooms } from '../util/rooms.js';
import { MemoryStore } from './memory-store.js';
import type { StoreClient, TopicListener } from './store.js';

/** The store of a server that has no adapter. */
export function localStoreClient(): StoreClient {
  const listeners = new Rooms<TopicListener>(undefined);
  const store = new MemoryStore(
    (event) => {
      for (const listener of listeners.membersOf(event.topic)) listener.onEvent(event);
    },
    (topic) => listeners.membersOf(topic).size > 0,
  );
  return {
    isClosed: false,
    isReachable: true,
    hears: () => true,
    execute: (command) => store.execute(command),
    subscribe: (topic, listener) => void listeners.join(listener, topic),
    unsubscribe: (topic, listener) => listeners.leave(listener, topic),
  };
}
