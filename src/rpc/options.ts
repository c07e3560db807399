import { checkOption } from '../util/coded-error.js';
import type { Dialect, DialectFactory, EventForm } from './wire/dialect.js';
import { jsonRpc } from './wire/json-rpc.js';
import { type Codec, Serializer } from './wire/serializer.js';
import { textNet } from './wire/text-net.js';
import { typed } from './wire/typed.js';
import { wsWrapper } from './wire/ws-wrapper.js';

const KiB = 1024;
const MiB = 1024 * KiB;

const DEFAULT_TIMEOUT = 30_000;

const DIALECTS = {
  'json-rpc': jsonRpc,
  'ws-wrapper': wsWrapper,
  typed,
  'text-net': textNet,
} satisfies Record<string, DialectFactory>;

/** Each limit's default and least value. docs/reference/limits.md explains them. */
const LIMITS = {
  maxMessageSize: [4 * MiB, 1],
  maxBatch: [100, 1],
  maxDepth: [64, 1],
  maxCalls: [256, 1],
  maxWaitingCalls: [10_000, 0],
  maxCallBytes: [32 * MiB, 1],
  maxUnreadReplies: [64 * MiB, 1],
  maxSubscriptions: [1000, 0],
  maxTopics: [100, 0],
  maxStreams: [64, 0],
  streamWindow: [256 * KiB, 4 * KiB],
  stallTimeout: [30_000, 0],
} as const;

/** Replies are often larger than calls, and a client chooses its server. */
const CLIENT_MESSAGE_SIZE = 100 * MiB;

/** The most that the wire and timers can take of any limit. Depth is limited by the stack. */
const MAX_LIMIT = 2 ** 31 - 1;
const MAX_DEPTH = 1000;

type Limits = Record<keyof typeof LIMITS, number>;

/** The options of both ends. */
export type PeerOptions = { [Name in keyof Limits]?: number | undefined } & {
  /** Default `'json-rpc'`. */
  dialect?: keyof typeof DIALECTS | undefined;
  /** Takes the place of JSON. */
  codec?: Codec | undefined;
  /** For calls that give none. Default 30,000 milliseconds; 0 for no limit. */
  timeout?: number | undefined;
};

export interface Settings extends Readonly<Limits> {
  readonly isServer: boolean;
  readonly dialect: Dialect;
  readonly serializer: Serializer;
  readonly timeout: number;
}

export function checkTimeout(timeout: number, name = 'timeout'): number {
  const valid = typeof timeout === 'number' && timeout >= 0 && timeout <= MAX_LIMIT;
  checkOption(name, `a number of milliseconds from 0 to ${MAX_LIMIT}`, valid);
  return timeout;
}

export function checkCount(name: string, value: number, least: number, most = MAX_LIMIT): number {
  const valid = Number.isInteger(value) && value >= least && value <= most;
  checkOption(name, `an integer from ${least} to ${most}`, valid);
  return value;
}

export function checkName(name: string): void {
  checkOption('name', 'a string', typeof name === 'string');
}

export function checkFunction(name: string, value: unknown): void {
  checkOption(name, 'a function', typeof value === 'function');
}

function factoryOf(dialect: keyof typeof DIALECTS): DialectFactory {
  const names = Object.keys(DIALECTS);
  checkOption('dialect', `one of ${names.join(', ')}`, names.includes(dialect));
  return DIALECTS[dialect];
}

/** Splits the options into ours, checked and with their defaults, and the rest. */
export function resolveSettings(
  options: PeerOptions,
  isServer: boolean,
  events: EventForm = 'rpc-websockets',
): [settings: Settings, rest: object] {
  const { dialect = 'json-rpc', codec, timeout = DEFAULT_TIMEOUT, ...rest } = options;
  const isCodec = typeof codec?.encode === 'function' && typeof codec.decode === 'function';
  checkOption('codec', 'an object with encode and decode', codec === undefined || isCodec);
  if (!isServer) rest.maxMessageSize ??= CLIENT_MESSAGE_SIZE;

  const limits = {} as Limits;
  for (const name of Object.keys(LIMITS) as (keyof Limits)[]) {
    const [preset, least] = LIMITS[name];
    const most = name === 'maxDepth' ? MAX_DEPTH : MAX_LIMIT;
    limits[name] = checkCount(name, rest[name] ?? preset, least, most);
    delete rest[name];
  }
  const serializer = new Serializer(codec, limits.maxMessageSize);
  const settings = {
    ...limits,
    isServer,
    serializer,
    timeout: checkTimeout(timeout),
    dialect: factoryOf(dialect)({ serializer, isServer, events, ...limits }),
  };
  return [settings, rest];
}
