import { AsyncResource } from 'node:async_hooks';

/** An async context, kept to run callbacks in. */
export class AsyncScope extends AsyncResource {
  /** Tells tools that look for open handles, as Jest does, that this keeps no process alive. */
  hasRef(): boolean {
    return false;
  }
}
