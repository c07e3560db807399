import { setImmediate } from '../../util/real-timers.js';
import { fault, isRefusal } from '../errors.js';
import { isThenable } from '../peer/handlers.js';
import type { LogoutReason } from '../wire/messages.js';
import { type Expiring, unwatchExpiry, watchExpiry } from './expiry.js';
import { type Fields, IdentitySnapshot, withFields } from './identity.js';

/** The member whose login it is. */
interface LoginHolder {
  readonly peer: { identity: unknown };
  readonly namespace: { readonly actsOnIdentity: boolean };
  readonly isOpen: boolean;
  /** Also for one that takes the place of another. */
  onLogin(): void;
  /** Also when a login begins, and `Infinity` if it has no expiry. */
  onExpiryChange(expiresAt: number): void;
  /** There is a reason unless the client hears of it from a reply. */
  onLogout(reason: LogoutReason | undefined): void;
}

interface LoginRequest {
  readonly ask: () => unknown;
  readonly isRenewal: boolean;
  /** Its signal has aborted if the client no longer waits for the reply. */
  readonly context: { readonly signal: AbortSignal };
}

/** One run of the application's check. */
interface Check extends LoginRequest {
  /** Whether something that it may have set has been undone for the sake of another. */
  lostIdentity: boolean;
  lostExpiry: boolean;
}

const nextTurn = (): Promise<void> => new Promise((resolve) => setImmediate(resolve));

/**
 * Whether a peer is logged in, and until when. A check says who the peer is by setting its identity
 * and expiry, so what it has set is undone unless it succeeds and is still the latest.
 */
export class PeerLogin implements Expiring {
  rank = -1;
  expiresAt = Number.POSITIVE_INFINITY;
  /** Of the logins that have succeeded, without renewals. */
  count = 0;
  #isActive = false;
  /** The check that may still decide. Any other that is running has been overtaken. */
  #latest: Check | undefined;
  #running = 0;
  /** While checks run: the identity as of the last decision, and the expiry that has been set since. */
  #decided: IdentitySnapshot | undefined;
  #proposedExpiry: number | undefined;
  /** What checks have overwritten in the identity from `authenticate`. */
  #guestFields: Fields | undefined;

  constructor(
    private readonly holder: LoginHolder,
    private readonly guestIdentity: unknown,
  ) {}

  get isActive(): boolean {
    const mayExpire = this.#isActive && this.expiresAt !== Number.POSITIVE_INFINITY;
    if (mayExpire && this.expiresAt <= Date.now()) this.expire();
    return this.#isActive;
  }

  /**
   * Decides a login, at once unless `ask` waits. One that fails leaves the peer logged out, except
   * that a renewal which could not be decided leaves the present login as it is.
   */
  check(request: LoginRequest): boolean | Promise<boolean> {
    // Calls may have been refused since it ended, and the client must know that before it goes on.
    if (!this.isActive && request.isRenewal) throw fault('cancelled');
    if (this.#running > 0) this.#undo();
    else this.#decided = new IdentitySnapshot(this.holder.peer.identity);
    const check = { ...request, lostIdentity: false, lostExpiry: false };
    this.#latest = check;
    return this.#run(check);
  }

  /** Logs the peer in without a check. It keeps any expiry that has been set. */
  grant(): void {
    this.#latest = undefined;
    this.#begin(this.#proposedExpiry ?? this.expiresAt);
  }

  /** A check that is running cannot undo it. */
  end(reason?: LogoutReason): void {
    if (this.#running > 0 && this.holder.namespace.actsOnIdentity) this.#undo();
    this.#latest = undefined;
    this.#end(reason);
  }

  expire(): void {
    if (this.#latest?.isRenewal) this.#latest = undefined;
    if (this.#running > 0) this.#undo();
    this.#end('expired');
  }

  expireAt(time: number): void {
    if (this.#running === 0) return void this.#setExpiry(time);
    this.#proposedExpiry = time;
    if (this.#latest) return;
    // It may come from a check that has been overtaken, which will then have ended by the next turn.
    setImmediate(() => {
      if (this.#latest || this.#proposedExpiry !== time) return;
      this.#proposedExpiry = undefined;
      this.#setExpiry(time);
    });
  }

  #run(check: Check): boolean | Promise<boolean> {
    let verdict: unknown;
    this.#running++;
    try {
      verdict = check.ask();
    } catch (error) {
      this.#onFailure(check, error);
    }
    if (!isThenable(verdict)) return this.#onVerdict(check, verdict);
    return Promise.resolve(verdict).then(
      (settled) => {
        if (this.#running === 1 || check !== this.#latest) return this.#onVerdict(check, settled);
        // An overtaken check may have written over this one's result, and be about to end too.
        return nextTurn().then(() => this.#onVerdict(check, settled));
      },
      (error) => this.#onFailure(check, error),
    );
  }

  #onVerdict(check: Check, verdict: unknown): boolean | Promise<boolean> {
    this.#running--;
    if (check !== this.#latest) {
      this.#undo();
      if (check.isRenewal) throw fault('cancelled');
      return false;
    }
    const expiresAt = this.#proposedExpiry ?? Number.POSITIVE_INFINITY;
    if (verdict !== true || expiresAt <= Date.now()) {
      this.#refuse(check);
      return false;
    }
    const isIncomplete =
      (check.lostIdentity && this.#decided?.matches(this.holder.peer.identity)) ||
      (check.lostExpiry && this.#proposedExpiry === undefined);
    if (isIncomplete) return this.check(check);
    this.#latest = undefined;
    this.#noteGuestFields();
    if (!check.isRenewal) this.count++;
    this.#begin(expiresAt);
    return true;
  }

  #onFailure(check: Check, error: unknown): never {
    this.#running--;
    const isLatest = check === this.#latest;
    if (isLatest && (!check.isRenewal || isRefusal(error))) this.#refuse(check);
    else this.#undo();
    if (isLatest) this.#latest = undefined;
    throw error;
  }

  #refuse({ context }: Check): void {
    if (this.holder.namespace.actsOnIdentity) this.#undo();
    this.end(context.signal.aborted ? 'refused' : undefined);
  }

  /** Takes back what checks have set since the last decision. */
  #undo(): void {
    const { peer } = this.holder;
    const [decided, latest] = [this.#decided as IdentitySnapshot, this.#latest];
    if (latest && this.#proposedExpiry !== undefined) latest.lostExpiry = true;
    this.#proposedExpiry = undefined;
    if (decided.matches(peer.identity)) return;
    if (latest) latest.lostIdentity = true;
    this.#noteGuestFields();
    peer.identity = withFields(decided.identity, decided.overwritten);
    this.#decided = new IdentitySnapshot(peer.identity);
  }

  #noteGuestFields(): void {
    const decided = this.#decided as IdentitySnapshot;
    const overwritten = decided.identity === this.guestIdentity ? decided.overwritten : undefined;
    if (overwritten) this.#guestFields = { ...overwritten, ...this.#guestFields };
  }

  #onDecided(): void {
    this.#proposedExpiry = undefined;
    this.#decided = this.#running > 0 ? new IdentitySnapshot(this.holder.peer.identity) : undefined;
  }

  #begin(expiresAt: number): void {
    this.#isActive = true;
    this.#onDecided();
    this.#setExpiry(expiresAt);
    this.holder.onLogin();
  }

  #end(reason: LogoutReason | undefined): void {
    const { holder } = this;
    const wasActive = this.#isActive;
    this.#isActive = false;
    this.#setExpiry(Number.POSITIVE_INFINITY);
    if (wasActive && holder.namespace.actsOnIdentity && holder.isOpen) {
      holder.peer.identity = withFields(this.guestIdentity, this.#guestFields);
    }
    this.#onDecided();
    if (wasActive) holder.onLogout(reason);
  }

  #setExpiry(time: number): void {
    unwatchExpiry(this);
    this.expiresAt = time;
    if (!this.#isActive || !this.holder.isOpen) return;
    if (time !== Number.POSITIVE_INFINITY) watchExpiry(this);
    this.holder.onExpiryChange(time);
  }
}
