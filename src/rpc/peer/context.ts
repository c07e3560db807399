import type { RpcContext } from '../api.js';

/** What a handler gets. Most never look at the signal, so it is made on demand. */
export class Context implements RpcContext<unknown> {
  declare key: string | undefined;
  #controller: AbortController | undefined;
  #reason: Error | undefined;

  constructor(readonly peer: unknown) {}

  get signal(): AbortSignal {
    this.#controller ??= new AbortController();
    if (this.#reason) this.#controller.abort(this.#reason);
    return this.#controller.signal;
  }

  get aborted(): boolean {
    return this.#reason !== undefined;
  }

  abort(reason: Error): void {
    this.#reason ??= reason;
    this.#controller?.abort(reason);
  }

  /** Whether a handler's exception is only its way of stopping after an abort. */
  explains(thrown: unknown): boolean {
    if (!this.#reason) return false;
    const { name, code } = Object(thrown) as { name?: unknown; code?: unknown };
    return (
      thrown === this.#reason || name === 'AbortError' || code === 'ERR_STREAM_PREMATURE_CLOSE'
    );
  }
}
