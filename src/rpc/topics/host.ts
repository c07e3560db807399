import type { StoreClient } from '../../store/store.js';
import type { Settings } from '../options.js';
import type { ReplayBudget } from './replay-cache.js';

/** What topics need of their server. */
export interface TopicHost {
  readonly settings: Settings;
  readonly store: StoreClient;
  readonly budget: ReplayBudget;
  /** Resolves when the removals that this server has missed, if any, have been carried out. */
  catchUpOnRemovals(): Promise<unknown> | undefined;
  report(error: unknown): void;
}
