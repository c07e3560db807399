import { checkOption, isObject } from '../../util/coded-error.js';
import { checkCount } from '../options.js';
import { PendingCall } from '../peer/pending-call.js';
import { BUILT_IN } from '../wire/messages.js';
import { isId, type TopicAddress, type TopicMember } from '../wire/topics.js';
import { Listeners } from './listeners.js';

export interface JoinOptions {
  /** Starts with this many of the latest messages. */
  last?: number | undefined;
  /** Starts behind the message at this position. */
  since?: string | undefined;
  /** With `false`, every connection starts with the `last` messages again, and none is caught up on. */
  resume?: boolean | undefined;
}

export function checkJoinOptions(options: JoinOptions): JoinOptions {
  checkOption('options', 'an object', isObject(options));
  const { since, last, resume } = options;
  checkOption('since', 'a position', since === undefined || (isId(since) && since !== ''));
  if (last !== undefined) checkCount('last', last, 0);
  return { since, last, resume };
}

/** What one `join` has of a topic: its listeners, and how far they have got. */
export class TopicView {
  readonly ready: Promise<void>;
  readonly listeners = new Listeners();
  position: string | undefined;
  members: TopicMember[] = [];
  /** How many of the latest messages it has yet to ask for. */
  last: number;
  hasJoined = false;
  isClosed = false;
  /** Whether the server has sent it away, and it has no position by which to catch up. */
  hasMissed = false;
  /** The position at which an unreadable message gave a gap, which the next one need not repeat. */
  toldGapAt: string | undefined;
  /** The id of a call from when it was made, which tells whose login it belongs to. */
  callId = 0;
  /** Settles `ready`. */
  readonly joining = new PendingCall(BUILT_IN.join, 0);

  constructor(
    readonly address: TopicAddress,
    private readonly options: JoinOptions,
    readonly leave: () => void,
    private readonly onListenerError: (error: unknown, event: string) => void,
  ) {
    const { since, last = 0 } = options;
    this.position = since;
    this.last = since ? 0 : last;
    this.ready = this.joining.promise as Promise<void>;
    // Whoever does not wait for it hears of a refusal from `close`.
    this.ready.catch(() => {});
  }

  /** Whether the message behind this position is its next. */
  isAt(position: string | undefined): boolean {
    return this.hasJoined && this.last === 0 && this.position === position && !this.isClosed;
  }

  /** It goes on from this position. */
  start(position: string | undefined): void {
    const { hasMissed } = this;
    [this.position, this.last, this.hasJoined, this.hasMissed] = [position, 0, true, false];
    if (hasMissed) this.emit('gap');
  }

  onSessionEnd(): void {
    const { resume, last = 0 } = this.options;
    if (resume !== false || !this.hasJoined) return;
    [this.position, this.last, this.hasMissed] = [undefined, last, false];
  }

  /** Rejects `ready`, if that is still open. */
  close(error: Error): void {
    this.isClosed = true;
    this.joining.reject(error);
  }

  /** Says whether there was a listener. */
  emit(event: string, ...args: unknown[]): boolean {
    if (this.isClosed && event !== 'close') return false;
    return this.listeners.emit(event, args, (error) => this.onListenerError(error, event));
  }
}
