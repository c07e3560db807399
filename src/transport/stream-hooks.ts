import { Socket } from 'node:net';
import type { Duplex } from 'node:stream';

/**
 * Applications can reach the stream under a WebSocket, as `request.socket` for one. Its transport
 * hears of what they do with it first, so that the stream acts as if it carried every byte at once.
 */
export interface StreamOwner {
  /** Bytes that were read, and that were accepted for writing, without the stream's knowledge. */
  readonly unseenBytesRead: number;
  readonly unseenBytesWritten: number;
  read(chunk: Buffer): void;
  beforeStreamWrite(): void;
  beforeStreamRead(): void;
  beforeStreamDestroy(): void;
  afterRefChange(): void;
  /** The stream is asleep and is being used. See ShedSocket. */
  restoreStream(): void;
}

export const kOwner = Symbol('fleetws.transport');

type Method = (this: Owned, ...args: unknown[]) => unknown;
type Methods = Record<
  'write' | 'end' | 'destroy' | 'push' | 'pause' | 'setTimeout' | 'ref' | 'unref',
  Method
>;
type Owned = Duplex & { [kOwner]: StreamOwner; [kOriginals]?: Methods };

/** On a stream that had methods of its own, an object with those that the hooks replaced. */
const kOriginals = Symbol('fleetws.originals');

function originals(stream: Owned): Methods {
  return stream[kOriginals] ?? Object.getPrototypeOf(stream);
}

const HOOKS: Methods = {
  write(...args) {
    this[kOwner].beforeStreamWrite();
    return originals(this).write.apply(this, args);
  },
  end(...args) {
    this[kOwner].beforeStreamWrite();
    return originals(this).end.apply(this, args);
  },
  destroy(...args) {
    this[kOwner].beforeStreamDestroy();
    return originals(this).destroy.apply(this, args);
  },
  // While chunks would only flow through to us, Readable's bookkeeping is wasted.
  push(chunk, encoding) {
    // Only sockets with a handle keep reading without being asked again.
    const onlyForUs =
      (this as { _handle?: unknown })._handle &&
      this.readableFlowing &&
      this.readableLength === 0 &&
      this.listenerCount('data') === 1;
    if (!onlyForUs || !(chunk instanceof Buffer))
      return originals(this).push.call(this, chunk, encoding);
    this[kOwner].read(chunk);
    return true;
  },
  pause() {
    this[kOwner].beforeStreamRead();
    return originals(this).pause.call(this);
  },
  setTimeout(...args) {
    // An idle time-out only works if the stream sees the traffic.
    if (args[0]) this[kOwner].beforeStreamRead();
    return originals(this).setTimeout.apply(this, args);
  },
  ref() {
    originals(this).ref.call(this);
    this[kOwner].afterRefChange();
    return this;
  },
  unref() {
    originals(this).unref.call(this);
    this[kOwner].afterRefChange();
    return this;
  },
};

function counter(
  name: string,
  unseen: 'unseenBytesRead' | 'unseenBytesWritten',
): PropertyDescriptor {
  return {
    configurable: true,
    get(this: Owned): number {
      return Reflect.get(Socket.prototype, name, this) + this[kOwner][unseen];
    },
  };
}

const BYTES_READ = counter('bytesRead', 'unseenBytesRead');
const BYTES_WRITTEN = counter('bytesWritten', 'unseenBytesWritten');
const METHOD_NAMES = Object.keys(HOOKS) as (keyof Methods)[];

/** Every property that a hooked `net.Socket` has gained. */
export const HOOKED_KEYS: readonly (string | symbol)[] = [
  ...METHOD_NAMES,
  'bytesRead',
  'bytesWritten',
  kOwner,
];

/**
 * The hooks are shared functions, set one by one. Swapping the prototype or assigning in a loop would
 * be shorter, but V8 would then give each socket a shape of its own, at a kilobyte apiece.
 */
export function hookStream(stream: Duplex): void {
  const target = stream as unknown as Methods & { [kOriginals]?: Methods };
  if (target.write === HOOKS.write) return;
  if (METHOD_NAMES.some((name) => Object.hasOwn(stream, name))) {
    target[kOriginals] = Object.fromEntries(
      METHOD_NAMES.map((name) => [name, target[name]]),
    ) as Methods;
  }
  target.write = HOOKS.write;
  target.end = HOOKS.end;
  target.destroy = HOOKS.destroy;
  if (!(stream instanceof Socket)) return;
  target.push = HOOKS.push;
  target.pause = HOOKS.pause;
  target.setTimeout = HOOKS.setTimeout;
  target.ref = HOOKS.ref;
  target.unref = HOOKS.unref;
  // Where a counter is a plain field, as in Bun, its runtime must be able to assign to it.
  if (!Object.hasOwn(stream, 'bytesRead')) Object.defineProperty(stream, 'bytesRead', BYTES_READ);
  if (!Object.hasOwn(stream, 'bytesWritten'))
    Object.defineProperty(stream, 'bytesWritten', BYTES_WRITTEN);
}

/** For `newListener`. Whoever listens needs the socket to exist, and perhaps to read. */
export function onNewListener(this: Owned, event: string | symbol): void {
  this[kOwner].restoreStream();
  if (event === 'data' || event === 'readable') this[kOwner].beforeStreamRead();
}
