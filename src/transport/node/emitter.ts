import { EventEmitter } from 'node:events';
import { Assumption } from './assumption.js';

/** Like Node's own table it inherits nothing, but V8 keeps it as a small struct and not a hash table. */
class ListenerTable {}
Object.setPrototypeOf(ListenerTable.prototype, null);
Reflect.deleteProperty(ListenerTable.prototype, 'constructor');

type Emitter = EventEmitter & { _events: unknown };

export const keepsListenersInObject: Assumption = new Assumption(
  'that an EventEmitter keeps its listeners in a plain object',
  () => {
    const emitter = new EventEmitter() as Emitter;
    if (Object.getPrototypeOf(emitter._events) !== null) return false;
    const table = new ListenerTable();
    emitter._events = table;
    emitter.on('event', Date);
    return Reflect.get(table, 'event') === Date && emitter.emit('event');
  },
);

/** Saves a new emitter about 130 bytes, and speeds up its `emit`. */
export function compactListeners(emitter: EventEmitter): void {
  if (keepsListenersInObject.holds) (emitter as Emitter)._events = new ListenerTable();
}
