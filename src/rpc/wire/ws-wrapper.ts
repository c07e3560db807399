// The format of ws-wrapper: `a` is the name and the arguments, `i` an id and `c` a channel.
import { errorFromWire, errorToWire, unsupported } from '../errors.js';
import type { DialectFactory } from './dialect.js';
import { ExactIds } from './exact-ids.js';
import { BUILT_IN, type Envelope, type Inbound } from './messages.js';
import { NumberLiteral } from './number-literal.js';
import { isRecord } from './serializer.js';
import { decodeStreamFrame, isStreamFrame, STREAM_FRAMES } from './stream-frames.js';

const NAME = 'ws-wrapper';

const ids = new ExactIds('i', ({ a }) =>
  Array.isArray(a) && a[0] === BUILT_IN.cancel ? ['a', 1] : undefined,
);

function toObject(message: Envelope): object {
  if (message.kind === 'result') return { i: message.id, d: message.result };
  if (message.kind === 'failure') return { i: message.id, e: errorToWire(message.error), _: 1 };
  const { name, params = [], channel } = message;
  if (!Array.isArray(params)) throw unsupported(NAME, 'anything but an array of arguments');
  return {
    a: [name, ...params],
    ...(channel === undefined ? {} : { c: channel }),
    ...(message.kind === 'call' && message.id ? { i: message.id } : {}),
  };
}

function fromObject(object: unknown): Inbound | undefined {
  if (!isRecord(object) || object['ws-wrapper'] === false) return undefined;
  const { i } = object;
  const id = typeof i === 'number' || i instanceof NumberLiteral ? i : undefined;
  if (object.a === undefined) {
    if (id === undefined) return undefined;
    if (object.e === undefined) return { kind: 'result', id, result: object.d };
    return { kind: 'failure', id, error: errorFromWire(object.e) };
  }
  // ws-wrapper also reads an `arguments` object, which JSON gives the keys "0", "1" and so on.
  const list = isRecord(object.a) ? Object.values(object.a) : object.a;
  const channel = object.c ?? undefined;
  if (!Array.isArray(list) || typeof list[0] !== 'string') return undefined;
  if (channel !== undefined && typeof channel !== 'string') return undefined;
  return { kind: 'call', id, channel, name: list[0], params: list.slice(1) };
}

export const wsWrapper: DialectFactory = ({ serializer }) => ({
  name: NAME,
  channels: true,
  subscriptions: false,
  streams: STREAM_FRAMES,
  encode: (message) => serializer.write(toObject(message), ids),
  decode: (data) =>
    isStreamFrame(data)
      ? decodeStreamFrame(data as Uint8Array)
      : fromObject(serializer.read(data, ids)),
});
