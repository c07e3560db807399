// What a server and a publisher must spell alike.
import { checkOption } from '../../util/coded-error.js';
import { RPC_ROOM_PREFIX } from '../../util/rooms.js';
import type { Settings } from '../options.js';
import type { EventForm } from '../wire/dialect.js';

/** The name of the root namespace. */
export const ROOT = '/';

const EVENT_FORMS: EventForm[] = ['rpc-websockets', 'notifications'];

/** Gives it without a slash at the end. */
export function checkPath(path: string): string {
  checkOption('path', 'a string that starts with /', typeof path === 'string' && path[0] === '/');
  return path.replace(/\/$/, '');
}

export function checkEventForm(events: EventForm = EVENT_FORMS[0]): EventForm {
  checkOption('events', `one of ${EVENT_FORMS.join(', ')}`, EVENT_FORMS.includes(events));
  return events;
}

export function roomName({ dialect }: Settings, path: string, audience: unknown[]): string {
  return RPC_ROOM_PREFIX + JSON.stringify([dialect.name, path, ...audience]);
}
