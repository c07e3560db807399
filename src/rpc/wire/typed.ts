// `{ type, data }`, as in ws-assistant and many hand-written protocols. Nothing is answered.
import { unsupported } from '../errors.js';
import type { DialectFactory } from './dialect.js';
import { BUILT_IN } from './messages.js';
import { isRecord } from './serializer.js';

const NAME = 'typed';

export const typed: DialectFactory = ({ serializer }) => ({
  name: NAME,
  channels: false,
  subscriptions: false,
  lacks: [BUILT_IN.login, BUILT_IN.joinPool],
  encode(message) {
    if (message.kind === 'event' || (message.kind === 'call' && message.id === undefined)) {
      return serializer.write({ type: message.name, data: message.params });
    }
    throw unsupported(NAME, 'calls, since it has no replies');
  },
  decode(data) {
    const object = serializer.read(data);
    if (!isRecord(object) || typeof object.type !== 'string') return undefined;
    const { type: name, data: params } = object;
    return { kind: 'call', id: undefined, channel: undefined, name, params };
  },
});
