import { codedError } from '../../util/coded-error.js';
import {
  closedError,
  errorFromWire,
  FAULTS,
  isRefusal,
  loggedOutError,
  RpcError,
} from '../errors.js';
import { Caller } from '../peer/caller.js';
import { PendingCall } from '../peer/pending-call.js';
import type { CallSender, Route } from '../peer/route.js';
import { BUILT_IN } from '../wire/messages.js';
import { TOPIC_EVENT, type TopicAddress, type TopicEventParams } from '../wire/topics.js';
import type { Login } from './login.js';
import type { Server } from './subscriptions.js';
import { retryDelay } from './timing.js';
import type { TopicView } from './topic-view.js';
import { type Start, TopicViews } from './topic-views.js';

/** The client that a topic belongs to. */
export interface TopicOwner extends Route {
  /** Set while there is a connection, which may still be logging in. */
  readonly session: unknown;
  readonly isStopped: boolean;
  readonly login: Login;
  onRefusal(error: Error): void;
}

/** One request to join. Its id is also the `ref` by which the server's events name it. */
interface Attempt {
  readonly ref: number;
  readonly start: Start;
  readonly pending: PendingCall;
  isSent: boolean;
  /** The login's `count` when it was sent. */
  logins: number;
  isCaughtUp: boolean;
}

/** A client's membership of one topic, which it takes up again on each new connection. */
export class TopicState {
  readonly #views = new TopicViews();
  #attempt: Attempt | undefined;
  /** The request whose events are arriving. It is an earlier one until the latest has begun. */
  #heardRef: number | undefined;
  /** The server may have the membership under either: the last request that began, and the last that was sent. */
  #refs: { begun?: number | undefined; sent?: number | undefined } = {};
  /** The attempt's deadline, or the wait for the next. */
  #timer: ReturnType<typeof setTimeout> | undefined;
  #failures = 0;
  /** Set while it waits for a login. Unless it `wasRefused`, it has yet to ask as a guest. */
  #waiting: { readonly error: Error; readonly wasRefused: boolean } | undefined;

  constructor(
    private readonly owner: TopicOwner,
    private readonly address: TopicAddress,
    private readonly onClose: () => void,
  ) {}

  /** Whether a request waits in the offline queue, behind whatever the application sent before it. */
  get isQueued(): boolean {
    return this.#attempt?.isSent === false;
  }

  add(view: TopicView): void {
    view.callId = ++this.owner.ids.last;
    if (this.#views.all.add(view).size === 1) return void this.join(this.owner, view.callId);
    // Its listeners have yet to be added. Whatever else is under way comes to it by itself.
    queueMicrotask(() => {
      if (this.owner.isStopped) this.#fail(closedError('client'), (other) => other === view);
      else if (this.#attempt?.isCaughtUp) this.#finish(this.#attempt);
    });
  }

  join(route: Route = this.owner, ref: number = ++route.ids.last): void {
    this.#abandon();
    const [start, pending] = [this.#views.nextStart(), new PendingCall(BUILT_IN.join, 0)];
    const attempt = { ref, start, pending, isSent: false, logins: 0, isCaughtUp: false };
    this.#attempt = attempt;
    pending.promise.then(
      () => this.#attempt === attempt && this.#finish(attempt),
      (error) => this.#attempt === attempt && this.#onFailure(attempt, error),
    );
    try {
      const params = { ...this.address, ref, ...start };
      const call = { id: ref, channel: undefined, name: BUILT_IN.join, params };
      const data = route.settings.dialect.encode({ kind: 'call', ...call });
      const send = (sender: CallSender): void => {
        attempt.isSent = true;
        attempt.logins = this.owner.login.state.count;
        this.#refs.sent = ref;
        this.#startDeadline(pending);
        sender.request(ref, undefined, data, pending);
      };
      route.dispatch({ size: data.length, pending, send });
    } catch (error) {
      pending.reject(error);
    }
  }

  leave(view: TopicView): void {
    if (!view.isClosed) this.#remove(view, closedError('topic'));
  }

  onLoginChange(): void {
    const [waiting, { login }] = [this.#waiting, this.owner];
    if (!waiting) return;
    if (!login.state.isActive) this.#failUnawaited(waiting.error);
    if (this.#waiting !== waiting) return;
    if (login.state.isActive || !(login.isUnderWay || waiting.wasRefused)) this.join();
  }

  onSessionEnd(): void {
    this.#endMembership();
    for (const view of this.#views.all) view.onSessionEnd();
    if (this.isQueued) return;
    clearTimeout(this.#timer);
    this.#attempt = this.#waiting = undefined;
  }

  /** The client has been closed. What has joined resumes if it connects again. */
  onStop(error: Error): void {
    this.#abandon();
    this.#endMembership();
    for (const view of this.#views.all) if (!view.joining.isSettled) this.#remove(view, error);
  }

  onEvent(name: string, event: TopicEventParams): void {
    const attempt = this.#attempt;
    if (!attempt) return;
    const { ref = this.#heardRef } = event;
    const isKnown = ref !== undefined && (ref === attempt.ref || ref === this.#heardRef);
    if (name === TOPIC_EVENT.left) {
      if (isKnown) this.#onLeft(event);
    } else if (ref === this.#heardRef) {
      if (isKnown) this.#views.onEvent(name, event);
    } else if (name === TOPIC_EVENT.joined) {
      this.#heardRef = isKnown ? ref : undefined;
      this.#refs.begun = ref;
      if (!isKnown) return;
      // A replay may take as long as it needs.
      clearTimeout(this.#timer);
      this.#views.begin(attempt.start, event.position);
    }
  }

  onUnreadable(): void {
    if (this.#heardRef !== undefined) this.#views.onUnreadable();
  }

  #onLeft({ reason, error }: TopicEventParams): void {
    this.#endMembership();
    for (const view of this.#views.all) view.hasMissed ||= view.hasJoined && !view.position;
    if (reason === 'logout') this.#awaitLogin(loggedOutError(), false);
    else if (reason !== 'rejoin') {
      const text = 'The server removed this user from the topic';
      this.#fail(codedError('FLEETWS_ERR_RPC_REMOVED', text));
    } else if (error) this.#fail(errorFromWire(error));
    else this.join();
  }

  /** The views for which a login is to come keep their place, and the rest end with the error. */
  #awaitLogin(error: Error, wasRefused: boolean): void {
    this.#abandon();
    this.#waiting = { error, wasRefused };
    this.#failUnawaited(error);
    if (!this.owner.login.isUnderWay) this.onLoginChange();
  }

  #failUnawaited(error: Error): void {
    this.#fail(error, ({ callId }) => !this.owner.login.isAwaitedBy(callId));
  }

  #finish(attempt: Attempt): void {
    clearTimeout(this.#timer);
    this.#failures = 0;
    attempt.isCaughtUp = true;
    // A listener may have ended it all.
    if (!this.#views.finish() && this.#attempt === attempt) this.join();
  }

  #onFailure({ logins, start }: Attempt, error: Error): void {
    this.#stopHearing();
    if (error instanceof RpcError) this.#refs.sent = undefined;
    // A malformed position is the fault of the join that gave it, and of no other.
    const isItsOwn = ({ hasJoined, position }: TopicView): boolean =>
      !hasJoined && position === start.since;
    const isMalformed =
      start.since !== undefined &&
      Object(error).code === FAULTS.invalidParams.code &&
      [...this.#views.all].some(isItsOwn);
    if (isRefusal(error) && !isMalformed) {
      // In a batch, a guest's refusal can arrive after the login that followed it.
      if (logins !== this.owner.login.state.count) this.join();
      else this.#awaitLogin(error, true);
      return;
    }
    this.#abandon();
    this.#timer = setTimeout(() => this.join(), retryDelay(this.#failures++));
    this.#fail(error, isMalformed ? isItsOwn : ({ hasJoined }) => !hasJoined);
  }

  #startDeadline(pending: PendingCall): void {
    const { timeout } = this.owner.settings;
    if (timeout === 0) return;
    const message = `"${BUILT_IN.join}" was not answered within ${timeout} ms`;
    this.#timer = setTimeout(
      () => pending.giveUp(codedError('FLEETWS_ERR_RPC_TIMEOUT', message)),
      timeout,
    );
  }

  /** Withdraws the present attempt, if it is still queued or unanswered. */
  #abandon(): void {
    const attempt = this.#attempt;
    clearTimeout(this.#timer);
    this.#attempt = this.#waiting = undefined;
    if (attempt && !attempt.pending.isSettled) attempt.pending.giveUp(undefined);
  }

  #endMembership(): void {
    this.#refs = {};
    this.#stopHearing();
  }

  #stopHearing(): void {
    this.#heardRef = undefined;
    this.#views.end();
  }

  /** All are out before the first listener runs, which may join anew. */
  #fail(error: Error, isFailed: (view: TopicView) => boolean = () => true): void {
    const views = [...this.#views.all].filter(isFailed);
    for (const view of views) this.#remove(view, error);
    const unheard = views.filter((view) => !view.emit('close', error));
    if (unheard.length > 0) this.owner.onRefusal(error);
  }

  #remove(view: TopicView, error: Error): void {
    view.close(error);
    this.#views.all.delete(view);
    if (this.#views.all.size > 0) return;
    this.#abandon();
    this.onClose();
    if (!this.owner.session) return;
    const server: Server = new Caller(this.owner, undefined);
    for (const ref of new Set(Object.values(this.#refs))) {
      if (ref) server.call(BUILT_IN.leave, { ...this.address, ref }).catch(() => {});
    }
  }
}
