import { formatPresence } from './format.js';
import { PRESENCE_LEASE, type PresenceResult, type UpdatePresence } from './store.js';
import { uniqueTag } from './tag.js';

interface Lease {
  readonly revision: string;
  readonly expiresAt: number;
  readonly members: Map<string, string>;
}

/** Who is present in one topic, and on which server. */
export class MemoryPresence {
  private epoch = '';
  private version = 0;
  private readonly leases = new Map<string, Lease>();

  /** `publish` gets the body of the event, if anything has changed. */
  update(command: UpdatePresence, publish: (body: string) => void): PresenceResult {
    const { holder, base, revision, changes, snapshot } = command;
    const now = Date.now();
    const changed: string[] = [];
    const accepted = base === '' || base === this.leases.get(holder)?.revision;
    for (const [other, { expiresAt, members }] of this.leases) {
      if (other === holder ? base !== '' : expiresAt > now) continue;
      for (const user of members.keys()) changed.push(formatPresence(other, user, ''));
      this.leases.delete(other);
    }

    if (accepted) {
      const members = this.leases.get(holder)?.members ?? new Map<string, string>();
      for (const [user, info] of changes) {
        if (info) members.set(user, info);
        else members.delete(user);
        changed.push(formatPresence(holder, user, info));
      }
      if (revision) this.leases.set(holder, { revision, members, expiresAt: now + PRESENCE_LEASE });
      else this.leases.delete(holder);
    }

    if (changed.length > 0) {
      this.epoch ||= uniqueTag();
      publish([`${this.epoch} ${++this.version}`, ...changed].join('\n'));
    }
    if (this.leases.size === 0) [this.epoch, this.version] = ['', 0];
    const { epoch, version } = this;
    return { accepted, epoch, version, lines: snapshot ? this.lines() : [] };
  }

  private lines(): string[] {
    return [...this.leases].flatMap(([holder, { members }]) =>
      Array.from(members, ([user, info]) => formatPresence(holder, user, info)),
    );
  }
}
