import type { StoreClient } from '../../store/store.js';
import type { Settings } from '../options.js';
import type { Poller } from './poller.js';
import type { ReplayBudget } from './replay-cache.js';

export class TopicCounts {
  /** Now. */
  subscribers = 0;
  /** Since the start: joins from a position that missed nothing, and gaps that clients were told of. */
  recoveries = 0;
  gaps = 0;
}

/** What topics need of their server. */
export interface TopicHost {
  readonly settings: Settings;
  readonly store: StoreClient;
  readonly poller: Poller;
  readonly budget: ReplayBudget;
  readonly counts: TopicCounts;
  /** Resolves when the removals that this server has missed, if any, have been carried out. */
  catchUpOnRemovals(): Promise<unknown> | undefined;
  report(error: unknown): void;
}
