import type { ServerResponse } from 'node:http';
import { nextTick } from '../util/real-timers.js';

/** What a closing server waits for: its connections, and the plain requests that it tracks. */
export class OpenWork {
  readonly responses = new Set<ServerResponse>();
  private readonly waiting: (() => void)[] = [];

  constructor(private readonly connections: { readonly size: number }) {}

  track(response: ServerResponse): void {
    this.responses.add(response);
    response.once('close', () => this.responses.delete(response) && this.check());
  }

  whenDone(action: () => void): void {
    if (this.isDone) action();
    else this.waiting.push(action);
  }

  /** To be called when a connection has gone. */
  check(): void {
    if (!this.isDone) return;
    // The last socket's `close` listeners come first, since they may still publish.
    for (const action of this.waiting.splice(0)) nextTick(action);
  }

  private get isDone(): boolean {
    return this.connections.size === 0 && this.responses.size === 0;
  }
}
