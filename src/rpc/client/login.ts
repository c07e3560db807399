import { codedError, toError } from '../../util/coded-error.js';
import type { CallOptions } from '../api.js';
import { FAULTS, fault, isRefusal, LOGIN_REFUSED, RpcError } from '../errors.js';
import { Caller } from '../peer/caller.js';
import { PendingCall } from '../peer/pending-call.js';
import type { Route } from '../peer/route.js';
import type { Session } from '../peer/session.js';
import { BUILT_IN, type ChannelName, LOGIN_NOTICE, type LogoutReason } from '../wire/messages.js';
import { LoginState } from './login-state.js';
import type { Renewal, Server } from './subscriptions.js';
import { remainderOf, renewalDelay, retryDelay } from './timing.js';

/** The least time from a login to the next, so that a server that revokes each starts no loop. */
const MIN_LIFETIME = 250;
/** For the client's own attempts, if its calls have no limit. */
const FALLBACK_TIMEOUT = 30_000;
const PASSING_CODES: unknown[] = ['FLEETWS_ERR_RPC_TIMEOUT', 'FLEETWS_ERR_QUEUE_FULL'];

/** The client that logs in. */
export interface LoginOwner extends Route {
  readonly session: Session | undefined;
  /** The same, once it has logged in and subscribed again. */
  readonly ready: Session | undefined;
  /** Whether a call has failed only because its connection was lost, and another is to come. */
  isLoss(error: unknown): boolean;
  onRefusal(error: Error): void;
  /** What waits for the login is to look at it again. */
  onLoginChange(): void;
  /** `isReported` says that the application has been given an error for it. */
  onLogout(reason: LogoutReason, channel: ChannelName, isReported: boolean): void;
}

/** The newest login, until the server refuses it or the application logs out. */
interface Wanted {
  readonly credentials: unknown;
  isAccepted: boolean;
  /** Fixed credentials whose login the server has ended. Only a new connection sends them again. */
  isSpent: boolean;
}

/** A call of `login` that has not settled. */
interface Request {
  /** The wait for its function, and whether that has thrown. */
  fetching?: PendingCall;
  hasThrown?: boolean;
  /** The wait of one that was cut off, which the next connection is to finish. */
  unfinished?: PendingCall;
}

interface Failure {
  readonly error: unknown;
  /** Whether trying again is of no use. */
  readonly isFinal: boolean;
  /** Whether the server has ended an earlier login over it, or may have. */
  readonly endsLogin: boolean;
}

const REASONS: unknown[] = ['expired', 'refused'];

const superseded = (): Error => codedError(LOGIN_REFUSED, 'The login was superseded');
const isFunction = ({ credentials }: Wanted): boolean => typeof credentials === 'function';
const fetchParams = async ({ credentials }: Wanted): Promise<unknown> =>
  (credentials as () => unknown)();

/**
 * Makes and renews a client's login to one namespace or channel, by the rules in
 * docs/how-to/logins.md.
 */
export class Login {
  readonly state: LoginState;
  #wanted: Wanted | undefined;
  #request: Request | undefined;
  /** The client's own attempt. It rejects when the credentials have taken too long. */
  #attempt: PendingCall | undefined;
  #timer: ReturnType<typeof setTimeout> | undefined;
  #failures = 0;
  #acceptedAt = 0;
  #expiry: { readonly at: number } | undefined;
  /** Whether this connection's last notice was of an end. The server announces the next login. */
  #hasEnded = false;
  #unansweredLogouts = 0;

  /** `resubscribe` asks for all that the end of an earlier login may have cost. */
  constructor(
    private readonly owner: LoginOwner,
    private readonly channel: ChannelName,
    private readonly resubscribe: () => Promise<void>,
  ) {
    this.state = new LoginState(owner.ids);
  }

  /** Whether a login has been asked for, or is being got back, and its outcome is open. */
  get isUnderWay(): boolean {
    return this.state.isInterrupted || Boolean(this.#request ?? this.#attempt);
  }

  /** Whether what was begun with this id, and has been refused, is to wait for a login. */
  isAwaitedBy(id: number): boolean {
    return this.#unansweredLogouts === 0 && (this.isUnderWay || this.state.isMissingFor(id));
  }

  async login(credentials: unknown, options?: CallOptions): Promise<void> {
    const wanted = { credentials, isAccepted: false, isSpent: false };
    const request: Request = {};
    this.#supersede(request);
    let isSent = false;
    try {
      const params = isFunction(wanted) ? await this.#fetch(request, wanted, options) : credentials;
      if (this.#request !== request) throw superseded();
      isSent = true;
      await this.#sendRequest(request, wanted, params, options);
    } catch (error) {
      if (this.#request !== request) throw error;
      const isFinal = request.hasThrown ? isRefusal(error) : !this.#mayPass(error);
      [this.#request, this.#wanted] = [undefined, wanted];
      // Its caller is told, so a refusal ends the earlier login as a logout does.
      if (isSent && isRefusal(error) && this.state.isActive) this.state.reset();
      this.#onFailure(wanted, { error, isFinal, endsLogin: isSent && !isFinal });
      throw error;
    }
    if (this.#request !== request) return;
    [this.#request, this.#wanted] = [undefined, wanted];
    await this.#onAccepted(wanted, true);
  }

  /** Resolves with the server's answer. */
  async logout(options?: CallOptions): Promise<unknown> {
    this.#supersede(undefined);
    this.#abandonAttempt();
    this.#wanted = this.#expiry = undefined;
    this.#unansweredLogouts++;
    this.state.reset();
    this.owner.onLoginChange();
    try {
      const server: Server = new Caller(this.owner, this.channel);
      return await server.call(BUILT_IN.logout, undefined, options);
    } finally {
      this.#unansweredLogouts--;
    }
  }

  /**
   * The client's own attempt: on the live connection, or on a new one, which has a `pace`. There it
   * rejects if the calls that wait are better kept for another connection.
   */
  async attempt(session: Session, pace?: Renewal['pace']): Promise<void> {
    const wanted = this.#wanted;
    if (!wanted) return;
    const attempt = new PendingCall(BUILT_IN.login, pace ? 0 : this.#timeout);
    this.#abandonAttempt();
    this.#attempt = attempt;
    const failure = await this.#sendAttempt(attempt, wanted, session, pace);
    if (this.#attempt !== attempt) return;
    this.#abandonAttempt();
    if (failure && session.error && !failure.isFinal) return;

    const unfinished = this.#request?.unfinished;
    if (unfinished) this.#request = undefined;
    if (!failure) {
      unfinished?.resolve(undefined);
      const mayHaveLapsed = !this.state.isActive || this.#failures > 0;
      return this.#onAccepted(wanted, !pace && mayHaveLapsed).catch(this.#report);
    }
    unfinished?.reject(failure.error);
    this.#onFailure(wanted, failure);
    const isCountedOn = this.state.isInterrupted && this.#wanted?.isAccepted && !this.#request;
    if (pace && isCountedOn) throw failure.error;
    if (!unfinished) this.owner.onRefusal(toError(failure.error));
  }

  onSessionEnd(): void {
    clearTimeout(this.#timer);
    this.#hasEnded = false;
    if (!this.state.isActive) return;
    if (this.#wanted) this.state.interrupt();
    else this.state.reset();
  }

  /** The client has been closed. */
  onStop(error: Error): void {
    this.#rejectRequest(error);
    this.#abandonAttempt();
  }

  /** Says whether the notification was about the login. */
  onNotice(name: string, params: unknown): boolean {
    if (name !== LOGIN_NOTICE.expires && name !== LOGIN_NOTICE.ended) return false;
    const { after, reason } = Object(Object(params)[0]);
    this.#hasEnded = name === LOGIN_NOTICE.ended;
    // It may be about a login that has overtaken the answer to a logout.
    if (!this.#hasEnded) {
      this.#expiry = typeof after === 'number' ? { at: Date.now() + after } : undefined;
    }
    if (this.#unansweredLogouts > 0) return true;
    if (this.#hasEnded) {
      this.#spend();
      this.#failures = 0;
      this.state.interrupt(REASONS.includes(reason) ? reason : 'revoked');
      if (!this.#request && !this.#canTry) this.#giveUp(false);
    } else if (!this.state.isActive && !this.#request && !this.#canTry) {
      // The server has granted a login by itself.
      this.state.activate();
      if (this.owner.ready) this.resubscribe().catch(this.#report);
    }
    this.#proceed();
    return true;
  }

  readonly #report = (error: Error): void => this.owner.onRefusal(error);

  get #canTry(): boolean {
    return this.#wanted?.isSpent === false;
  }

  get #timeout(): number {
    return this.owner.settings.timeout || FALLBACK_TIMEOUT;
  }

  #supersede(request: Request | undefined): void {
    if (this.#request) this.#rejectRequest(superseded());
    this.#request = request;
    clearTimeout(this.#timer);
    // One that restores a connection goes on, since the calls that wait were made under its login.
    if (this.owner.ready) this.#abandonAttempt();
  }

  #rejectRequest(error: Error): void {
    this.#request?.fetching?.reject(error);
    this.#request?.unfinished?.reject(error);
  }

  #abandonAttempt(): void {
    this.#attempt?.resolve(undefined);
    this.#attempt = undefined;
  }

  /** Asks the function, within the `timeout` and the `signal` of the request. */
  #fetch(request: Request, wanted: Wanted, options: CallOptions | undefined): Promise<unknown> {
    const fetching = new PendingCall(BUILT_IN.login, this.owner.settings.timeout, options);
    request.fetching = fetching;
    fetchParams(wanted).then(
      (params) => fetching.resolve(params),
      (error) => {
        request.hasThrown = true;
        fetching.reject(error);
      },
    );
    return fetching.promise;
  }

  /** If it is cut off, the attempt on the next connection finishes it, and ends the request. */
  async #sendRequest(
    request: Request,
    wanted: Wanted,
    params: unknown,
    options: CallOptions | undefined,
  ): Promise<void> {
    const sentAt = performance.now();
    try {
      await this.#send(this.owner, BUILT_IN.login, params, options);
    } catch (error) {
      if (this.#request !== request || !this.owner.isLoss(error)) throw error;
      this.#wanted = wanted;
      const rest = remainderOf(options, this.owner.settings.timeout, sentAt);
      request.unfinished = new PendingCall(BUILT_IN.login, 0, rest);
      await request.unfinished.promise;
    }
  }

  async #sendAttempt(
    attempt: PendingCall,
    wanted: Wanted,
    session: Session,
    pace: Renewal['pace'],
  ): Promise<Failure | undefined> {
    let name: string | undefined;
    try {
      const params = isFunction(wanted)
        ? await Promise.race([fetchParams(wanted), attempt.promise])
        : wanted.credentials;
      attempt.resolve(undefined);
      await pace?.(0);
      if (this.#attempt !== attempt || session.error) throw session.error;
      // A server that has announced an expiry keeps the login if it cannot decide on a renewal.
      name = this.state.isActive && this.#expiry ? BUILT_IN.renew : BUILT_IN.login;
      return void (await this.#send(session, name, params, { timeout: this.#timeout }));
    } catch (error) {
      const isFinal = isRefusal(error) || !(!name || wanted.isAccepted || this.#mayPass(error));
      const wasOver = isFinal || Object(error).code === FAULTS.cancelled.code;
      return { error, isFinal, endsLogin: name === BUILT_IN.login || (!!name && wasOver) };
    }
  }

  async #send(route: Route, name: string, params: unknown, options?: CallOptions): Promise<void> {
    const server: Server = new Caller(route, this.channel);
    const expiry = this.#expiry;
    if ((await server.call(name, params, options)) !== true) {
      throw codedError(LOGIN_REFUSED, 'The server refused the login');
    }
    // It has ended while its answer waited, as in a batch.
    if (this.#hasEnded) throw fault('cancelled');
    // A login's expiry is announced ahead of the answer.
    if (this.#expiry === expiry) this.#expiry = undefined;
  }

  /** Whether a login that was sent may succeed at another time. */
  #mayPass(error: unknown): boolean {
    if (error instanceof RpcError) return !isRefusal(error);
    return PASSING_CODES.includes(Object(error).code) || this.owner.isLoss(error);
  }

  async #onAccepted(wanted: Wanted, mustResubscribe: boolean): Promise<void> {
    [wanted.isAccepted, wanted.isSpent] = [true, false];
    [this.#failures, this.#acceptedAt] = [0, performance.now()];
    this.state.activate();
    // The connection may have ended right behind the answer.
    if (!this.owner.session) this.state.interrupt();
    const resubscribed = mustResubscribe ? this.resubscribe() : undefined;
    this.#proceed();
    await resubscribed?.catch((error) => {
      const failure = { error, isFinal: false, endsLogin: false };
      if (this.#wanted === wanted) this.#onFailure(wanted, failure);
      throw error;
    });
  }

  #onFailure(wanted: Wanted, { isFinal, endsLogin }: Failure): void {
    const { state } = this;
    this.#failures++;
    if (isFinal && this.#wanted === wanted) this.#wanted = undefined;
    if (!isFinal && !wanted.isAccepted && this.#wanted) state.onFirstFailure();
    else if (!this.#canTry && !this.#request) state.onLastFailure();
    if (state.isActive && endsLogin) state.interrupt();
    // Offline, a failure says nothing about the login.
    if (state.isInterrupted && !this.#request && (this.owner.session || isFinal)) {
      if (this.#expiry && this.#expiry.at <= Date.now()) {
        this.#spend();
        state.interrupt('expired');
      } else if (!wanted.isAccepted) state.interrupt('refused');
      if (!this.#canTry || state.isOverdue) this.#giveUp(true);
    }
    this.#proceed();
  }

  #spend(): void {
    const wanted = this.#wanted;
    if (wanted?.isAccepted && !isFunction(wanted)) wanted.isSpent = true;
  }

  #giveUp(isReported: boolean): void {
    this.#expiry = undefined;
    this.owner.onLogout(this.state.giveUp(!this.#canTry), this.channel, isReported);
  }

  /** Plans the next attempt, and lets what waits for the login go on or fail. */
  #proceed(): void {
    const [session, delay] = [this.owner.session, this.#nextDelay()];
    clearTimeout(this.#timer);
    if (session && delay !== undefined) {
      if (delay > 0) this.#timer = setTimeout(() => this.attempt(session), delay);
      // A hidden page's timers may be a minute late.
      else this.attempt(session);
    }
    this.owner.onLoginChange();
  }

  #nextDelay(): number | undefined {
    const [wanted, { isActive }] = [this.#wanted, this.state];
    if (!wanted || wanted.isSpent || this.#request || this.#attempt) return undefined;
    const left = isActive && this.#expiry ? this.#expiry.at - Date.now() : undefined;
    if (this.#failures > 0) return retryDelay(this.#failures - 1, left);
    if (!isActive) return this.#acceptedAt + MIN_LIFETIME - performance.now();
    if (!wanted.isAccepted) return 0;
    return left !== undefined && isFunction(wanted) ? renewalDelay(left) : undefined;
  }
}
