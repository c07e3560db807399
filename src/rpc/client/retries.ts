import type { OutgoingCall, Retrier } from '../peer/route.js';
import type { OfflineCalls } from './offline-calls.js';

/** React Native has no `crypto`. */
function randomPrefix(): string {
  const words = new Uint32Array(4);
  if (typeof crypto === 'object') crypto.getRandomValues(words);
  else words.set(words.map(() => Math.random() * 2 ** 32));
  return Array.from(words, (word) => word.toString(36)).join('.');
}

/** Returns the calls with `retry` to the offline queue when their connection is lost. */
export class Retries implements Retrier {
  #prefix: string | undefined;
  #count = 0;
  /** Those of the latest connection, in the order in which they were sent. */
  #interrupted: OutgoingCall[] = [];

  /** `isStopped` says that no connection is to come. */
  constructor(
    private readonly offline: OfflineCalls,
    private readonly isStopped: () => boolean,
  ) {}

  nextKey(): string {
    this.#prefix ??= randomPrefix();
    return `${this.#prefix}-${++this.#count}`;
  }

  onLoss(call: OutgoingCall, error: Error): void {
    if (this.isStopped()) call.pending?.reject(error);
    else this.#interrupted.push(call);
  }

  onSessionEnd(): void {
    if (this.#interrupted.length > 0) this.offline.putBack(this.#interrupted);
  }

  /** With an error, the calls fail with it, since sending them again would end the same way. */
  onClose(error: Error | undefined): void {
    for (const call of this.#interrupted.splice(0)) if (error) call.pending?.giveUp(error);
  }
}
