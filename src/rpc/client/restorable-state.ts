import { codedError } from '../../client/errors.js';
import type { CallOptions } from '../api.js';
import { Caller } from '../peer/caller.js';
import { PendingCall } from '../peer/pending-call.js';
import type { Route } from '../peer/route.js';
import type { Session } from '../peer/session.js';
import { BUILT_IN, type Channel } from '../wire/messages.js';
import {
  LOGIN_REFUSED,
  type Renewal,
  reportIfRefused,
  type Server,
  subscribeTo,
  subscribeToAll,
} from './subscriptions.js';

/** The client whose state is restored. */
export interface RestorableStateOwner extends Route {
  /** The characters to put in one message of subscriptions. */
  readonly renewalSize: number;
  /** Whether a call has failed only because its connection was lost, and another is to come. */
  isLoss(error: unknown): boolean;
  onRefusal(error: Error): void;
}

interface Login {
  readonly credentials: unknown;
  /** The wait of a `login` that was cut off, which the next connection is to finish. */
  unfinished?: PendingCall | undefined;
}

function superseded(): Error {
  return codedError(LOGIN_REFUSED, 'The login was superseded');
}

async function sendLogin(server: Server, params: unknown, options?: CallOptions): Promise<void> {
  if ((await server.call(BUILT_IN.login, params, options)) === true) return;
  throw codedError(LOGIN_REFUSED, 'The server refused the login');
}

/** A client's login, subscriptions and place in the pool, which each new connection restores. */
export class RestorableState {
  readonly #server: Server;
  readonly #subscriptions = new Set<string>();
  /** Those on their way. Unsubscribing takes them out, so that they are not remembered. */
  readonly #subscribing = new Set<{ name: string }>();
  #login: Login | undefined;
  /** Rises with each login and logout, so that only the latest is remembered. */
  #loginGeneration = 0;
  /** The parameters with which it joined the worker pool. */
  #pool: unknown[] | undefined;
  /** Those of a request to join that is on its way. A logout withdraws it. */
  #joining: unknown[] | undefined;

  constructor(
    private readonly owner: RestorableStateOwner,
    private readonly channel: Channel,
  ) {
    this.#server = new Caller(owner, channel);
  }

  async login(credentials: unknown, options?: CallOptions): Promise<void> {
    const generation = ++this.#loginGeneration;
    this.interruptLogin(superseded());
    try {
      // A logout that comes while a function is still fetching them must not be undone.
      const params = typeof credentials === 'function' ? await credentials() : credentials;
      if (generation !== this.#loginGeneration) throw superseded();
      const sentAt = performance.now();
      try {
        await sendLogin(this.#server, params, options);
      } catch (error) {
        if (generation !== this.#loginGeneration || !this.owner.isLoss(error)) throw error;
        // It goes ahead of the queue, whose calls count on it.
        const unfinished = new PendingCall(BUILT_IN.login, 0, this.#remainder(options, sentAt));
        this.#login = { credentials, unfinished };
        return void (await unfinished.promise);
      }
    } catch (error) {
      // Whatever went wrong, the earlier login is not the one that the application wants.
      if (generation === this.#loginGeneration) this.#login = undefined;
      throw error;
    }
    if (generation !== this.#loginGeneration) return;
    this.#login = { credentials };
    try {
      // A login that was refused earlier has cost whatever was protected.
      await this.#renew(this.#renewalThrough(this.#server));
    } catch (error) {
      if (!this.owner.isLoss(error)) throw error;
    }
  }

  /** Fails a login that waits for the next connection. */
  interruptLogin(error: unknown): void {
    if (!this.#login?.unfinished) return;
    this.#login.unfinished.reject(error);
    this.#login = undefined;
  }

  async logout(options?: CallOptions): Promise<void> {
    this.#loginGeneration++;
    this.interruptLogin(superseded());
    this.#login = undefined;
    this.#pool = undefined;
    this.#joining = undefined;
    const ended = await this.#server.call(BUILT_IN.logout, undefined, options);
    if (Array.isArray(ended)) for (const name of ended) this.#subscriptions.delete(name);
  }

  async subscribe(name: string, options?: CallOptions): Promise<void> {
    const request = { name };
    const isWanted = (): boolean => this.#subscribing.has(request);
    this.#subscribing.add(request);
    try {
      await this.#retryOnLoss((rest) => subscribeTo(this.#server, name, rest), isWanted, options);
      if (isWanted()) this.#subscriptions.add(name);
    } finally {
      this.#subscribing.delete(request);
    }
  }

  async unsubscribe(name: string, options?: CallOptions): Promise<void> {
    this.#subscriptions.delete(name);
    for (const request of this.#subscribing) {
      if (request.name === name) this.#subscribing.delete(request);
    }
    await this.#server.call(BUILT_IN.unsubscribe, [name], options);
  }

  async joinPool(concurrency: number, options?: CallOptions): Promise<void> {
    const params = [{ concurrency }];
    const isWanted = (): boolean => this.#joining === params;
    this.#joining = params;
    const send = (rest?: CallOptions): Promise<void> =>
      this.#server.call(BUILT_IN.joinPool, params, rest);
    await this.#retryOnLoss(send, isWanted, options);
    if (this.#joining) this.#pool = params;
  }

  /** Rejects if the connection is of no use. A refusal is only reported. */
  async restore(session: Session, pace: Renewal['pace']): Promise<void> {
    const renewal = { ...this.#renewalThrough(new Caller(session, this.channel)), pace };
    const login = this.#login;
    if (login?.unfinished) {
      try {
        await this.#repeatLogin(login, renewal);
        login.unfinished.resolve(undefined);
        login.unfinished = undefined;
      } catch (error) {
        if (session.error && (error !== session.error || this.owner.isLoss(error))) throw error;
        // Its caller is still there to be told, as if this were the first try.
        if (this.#login === login) this.interruptLogin(error);
      }
    } else if (login) await reportIfRefused(this.#repeatLogin(login, renewal), renewal);
    await this.#renew(renewal);
  }

  async #repeatLogin({ credentials }: Login, { server, pace }: Renewal): Promise<void> {
    const params = typeof credentials === 'function' ? await credentials() : credentials;
    await pace?.(0);
    await sendLogin(server, params);
  }

  async #renew(renewal: Renewal): Promise<void> {
    await Promise.all([subscribeToAll(this.#subscriptions, renewal), this.#rejoinPool(renewal)]);
  }

  async #rejoinPool(renewal: Renewal): Promise<void> {
    if (this.#pool && renewal.pace) await renewal.pace(0);
    if (this.#pool)
      await reportIfRefused(renewal.server.call(BUILT_IN.joinPool, this.#pool), renewal);
  }

  #renewalThrough(server: Server): Renewal {
    const { owner } = this;
    return { server, messageSize: owner.renewalSize, onRefusal: (error) => owner.onRefusal(error) };
  }

  /** Sends a request that is safe to repeat, and again whenever its connection is lost. */
  async #retryOnLoss(
    send: (options?: CallOptions) => Promise<void>,
    isWanted: () => boolean,
    options: CallOptions | undefined,
  ): Promise<void> {
    const sentAt = performance.now();
    for (let rest = options; ; rest = this.#remainder(options, sentAt)) {
      try {
        return await send(rest);
      } catch (error) {
        if (!this.owner.isLoss(error) || !isWanted()) throw error;
      }
    }
  }

  /** The options of a call, with what is left of its time. */
  #remainder(options: CallOptions | undefined, sentAt: number): CallOptions {
    const { timeout = this.owner.settings.timeout } = options ?? {};
    const left = Math.max(Math.ceil(timeout - (performance.now() - sentAt)), 1);
    return { ...options, timeout: timeout === 0 ? 0 : left };
  }
}
