import { AppProcess } from './app-process.mjs';
import { HOST } from './settings.mjs';

/** Runs server.mjs. */
export class ServerProcess extends AppProcess {
  constructor(ledger, sabotage) {
    super('server.mjs', ledger, sabotage);
  }

  /** Unset while it is down. */
  get address() {
    return this.greeting && { host: HOST, port: this.greeting.port };
  }

  /** `reason` is `'expired'` or `'revoked'`. */
  endLogins(users, reason) {
    this.ask('endLogins', { users, reason });
  }

  /** Whether all of its calls to `publish` have settled, those of lost clients too. */
  async isIdle() {
    return (await this.ask('publishing')).result === 0;
  }
}
