// JSON-RPC 2.0, with the events of rpc-websockets unless standard notifications are asked for.
import {
  CACHED_FAULTS,
  errorFromWire,
  errorToWire,
  type RpcError,
  unsupported,
} from '../errors.js';
import type { DialectFactory, EventForm } from './dialect.js';
import { ExactIds } from './exact-ids.js';
import { BUILT_IN, type Envelope, type EventMessage, type Id, type Inbound } from './messages.js';
import { NumberLiteral } from './number-literal.js';
import { isRecord, Unreadable } from './serializer.js';
import { decodeStreamFrame, isStreamFrame, STREAM_FRAMES } from './stream-frames.js';

const NAME = 'json-rpc';
const jsonrpc = '2.0';

const ids = new ExactIds('id', ({ method }) =>
  method === BUILT_IN.cancel ? ['params', 0] : undefined,
);

/** A reply needs its result, but JSON leaves out a member with one of these values. */
function orNull(result: unknown): unknown {
  return typeof result === 'function' || typeof result === 'symbol' ? null : (result ?? null);
}

/** `isJson` says that `toJSON` is going to be called, which may return such a value too. */
function toResult(result: unknown, isJson: boolean): unknown {
  const { toJSON } = (result ?? {}) as { toJSON?: unknown };
  if (!isJson || typeof toJSON !== 'function') return orNull(result);
  return { toJSON: (key: string) => orNull(toJSON.call(result, key)) };
}

function isId(id: unknown): id is Id {
  if (typeof id === 'number' || typeof id === 'string' || typeof id === 'bigint') return true;
  return id === null || id instanceof NumberLiteral;
}

/** A subclass or an assignment can give an error a code or a message that JSON-RPC forbids. */
function toErrorObject(error: RpcError): object {
  const object = errorToWire(error);
  const isValid = Number.isInteger(error.code) && typeof error.message === 'string';
  return isValid ? object : errorToWire(errorFromWire(object));
}

function isStructured(value: unknown): boolean {
  return typeof value === 'object' && value !== null && !(value instanceof Date);
}

/** JSON-RPC has only structured parameters. rpc-websockets also takes these. */
function isLoneParam(value: unknown): boolean {
  return typeof value === 'boolean' || Number.isFinite(value);
}

function toEvent({ name, params }: EventMessage, form: EventForm): object {
  // The library's own events are for fleetws clients, and must not queue up behind their calls.
  const isStandard = form === 'notifications' && !name.startsWith('rpc.');
  const head = isStandard ? { jsonrpc, method: name } : { notification: name };
  if (isStructured(params)) return { ...head, params };
  if (isStandard && params === undefined) return head;
  // Other clients take only arrays and objects.
  return { ...head, params: params === undefined ? [] : [params], wrapped: true };
}

function unwrapped({ wrapped, params }: Record<string, unknown>): unknown {
  return wrapped && Array.isArray(params) ? params[0] : params;
}

function invalid(id: unknown, error: RpcError = CACHED_FAULTS.invalidRequest): Inbound {
  return { kind: 'invalid', id: isId(id) ? id : null, error };
}

function toObject(message: Envelope, isJson: boolean, events: EventForm): object {
  switch (message.kind) {
    case 'result':
      return { jsonrpc, result: toResult(message.result, isJson), id: message.id };
    case 'failure':
      return { jsonrpc, error: toErrorObject(message.error), id: message.id };
    case 'call': {
      const { name: method, params, id, key } = message;
      if (params !== undefined && !isStructured(params) && !isLoneParam(params)) {
        throw unsupported(NAME, 'parameters other than an array, an object, a number or a boolean');
      }
      const call = {
        jsonrpc,
        method,
        ...(params === undefined ? {} : { params }),
        ...(id ? { id } : {}),
      };
      return key ? { ...call, key } : call;
    }
    case 'event':
      return toEvent(message, events);
  }
}

function fromObject(object: unknown, isServer: boolean): Inbound {
  if (!isRecord(object)) return invalid(null);
  const { id, method, params, notification } = object;
  if (method !== undefined) {
    const valid =
      object.jsonrpc === jsonrpc &&
      typeof method === 'string' &&
      (id === undefined || isId(id)) &&
      (params === undefined || typeof params === 'object' || isLoneParam(params));
    if (!valid) return invalid(id);
    const key = typeof object.key === 'string' && object.key ? object.key : undefined;
    const data = !isServer && object.wrapped ? unwrapped(object) : (params ?? undefined);
    return { kind: 'call', id, channel: undefined, name: method, params: data, key };
  }
  if (!isServer && typeof notification === 'string') {
    return { kind: 'event', channel: undefined, name: notification, params: unwrapped(object) };
  }
  if (!isId(id)) return invalid(null);
  if (object.error !== undefined && object.error !== null) {
    return { kind: 'failure', id, error: errorFromWire(object.error) };
  }
  // The rpc-websockets server leaves `result` out when a method returns nothing.
  if ('result' in object || !isServer) return { kind: 'result', id, result: object.result };
  return invalid(id);
}

export const jsonRpc: DialectFactory = ({ serializer, isServer, maxBatch, events }) => ({
  name: NAME,
  channels: false,
  subscriptions: true,
  topics: true,
  streams: STREAM_FRAMES,
  encode: (message) => serializer.write(toObject(message, serializer.isJson, events), ids),
  join: (messages) => serializer.join(messages),
  decode(data) {
    if (isStreamFrame(data)) return decodeStreamFrame(data as Uint8Array);
    const value = serializer.read(data, ids);
    if (value instanceof Unreadable) return invalid(null, value.error);
    if (!Array.isArray(value)) return fromObject(value, isServer);
    if (value.length === 0) return invalid(null);
    if (value.length > maxBatch) return invalid(null, CACHED_FAULTS.maxBatch);
    return value.map((item) => fromObject(item, isServer));
  },
});
