// What docs/how-to/upgrading.md tells a program that has augmented ReconnectingOptions.
import 'fleetws';
import type { ReconnectingOptions } from 'fleetws/client';

declare module 'fleetws' {
  interface ClientOptions {
    tenant?: string;
  }
}

export const options: ReconnectingOptions = { tenant: 'a', maxRetries: 1 };
