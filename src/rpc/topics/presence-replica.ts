import { PRESENCE_RENEWAL, type PresenceResult } from '../../store/store.js';
import { uniqueTag } from '../../store/tag.js';
import { performance } from '../../util/real-timers.js';
import { POLL_INTERVAL, Poll, type Poller } from './poller.js';
import { compareRecords, formatRecord, type PresenceRecord } from './presence-record.js';
import type { Roster } from './roster.js';

const UPDATE_PAUSE = 20;
/** How long an event may take before it counts as lost. It is a little less than a poll waits. */
const EVENT_DELAY = POLL_INTERVAL - 1000;

/**
 * When the store has lost its presence, the other servers enter theirs again within three seconds.
 * Until then their members stay under this holder, which loses a tie with any real one.
 */
const UNCONFIRMED = '~';
const UNCONFIRMED_TIME = 5000;

/** Keeps the store up to date with this server's members, and a roster with those of the others. */
export class PresenceReplica {
  readonly poll: Poll;
  /** Whether the roster has had a snapshot. */
  isLoaded = false;
  readonly #holder = uniqueTag();
  readonly #own = new Map<string, string>();
  readonly #unsent = new Map<string, string>();
  /** What the store calls this holder's members. It is empty if that is not known. */
  #revision = '';
  #epoch = '';
  #version = 0;
  /** A version that the store has had, and the time by which its events should be here. */
  #due = { version: 0, by: 0 };
  #needsSnapshot = true;
  /** The events that arrive while a snapshot is on its way. */
  #held: string[] | undefined;
  #isClosed = false;

  constructor(
    private readonly poller: Poller,
    private readonly topic: string,
    private readonly roster: Roster,
  ) {
    const task = async (isStale: boolean): Promise<void> => {
      if (!(await this.#exchange(isStale))) await this.#exchange(isStale);
    };
    this.poll = new Poll(poller, { topic, interval: PRESENCE_RENEWAL, pause: UPDATE_PAUSE, task });
  }

  /** Sends the changes and renews the lease. Resolves when the store has all that was set before. */
  update(): Promise<unknown> {
    return this.poll.run();
  }

  /** Without a record, it removes the user. */
  set(user: string, record: PresenceRecord | undefined): void {
    const info = record ? formatRecord(record) : '';
    if (info) this.#own.set(user, info);
    else this.#own.delete(user);
    this.#unsent.set(user, info);
    this.roster.set(this.#holder, user, record);
    this.update();
  }

  /** Stops following the other servers. What was set is still sent. */
  close(): void {
    this.#isClosed = true;
    this.poll.stop();
    this.roster.stopTimers();
  }

  hear(body: string): void {
    if (this.#held) return void this.#held.push(body);
    const [header, ...lines] = body.split('\n');
    const [epoch, version] = header.split(' ');
    if (epoch !== this.#epoch || Number(version) > this.#version + 1) {
      this.#requestSnapshot();
    } else if (Number(version) > this.#version) {
      this.#version++;
      this.roster.apply(lines, this.#holder, true);
    }
  }

  #requestSnapshot(): void {
    this.#needsSnapshot = true;
    this.update();
  }

  /** Says whether the store took the changes. If not, the next exchange sends all members. */
  async #exchange(isStale: boolean): Promise<boolean> {
    const { poller, topic } = this;
    if (this.#isBehind && performance.now() > this.#due.by) this.#needsSnapshot = true;
    const [holder, base, snapshot] = [this.#holder, this.#revision, this.#needsSnapshot];
    const revision = this.#own.size > 0 ? uniqueTag() : '';
    const changes = [...(base ? this.#unsent : this.#own)];
    const held: string[] = [];
    this.#unsent.clear();
    this.#revision = '';
    if (snapshot) this.#held = held;
    const isRenewal = !isStale && changes.length === 0;
    const command = { topic, holder, base, revision, changes, snapshot, isRenewal };
    const result = await poller.store.execute({ op: 'presence', ...command }).finally(() => {
      this.#held = undefined;
    });

    if (result.accepted) this.#revision = revision;
    if (this.#isClosed) return result.accepted;
    if (snapshot || !this.#isBehind)
      this.#due = { version: result.version, by: performance.now() + EVENT_DELAY };
    if (snapshot) this.#replace(result);
    else if (result.epoch !== this.#epoch) this.#requestSnapshot();
    for (const body of held) this.hear(body);
    if (isStale && this.#version < result.version) this.poll.isStale = true;
    return result.accepted;
  }

  get #isBehind(): boolean {
    return this.#version < this.#due.version;
  }

  #replace({ epoch, version, lines }: PresenceResult): void {
    const { roster } = this;
    const others = roster.removeHolders((other) => other !== this.#holder && other !== UNCONFIRMED);
    roster.apply(lines, this.#holder);
    if (epoch !== this.#epoch) this.#keepUnconfirmed(others);
    [this.#epoch, this.#version, this.#needsSnapshot, this.isLoaded] = [
      epoch,
      version,
      false,
      true,
    ];
  }

  #keepUnconfirmed(members: [user: string, record: PresenceRecord][]): void {
    for (const [user, record] of members) {
      const shown = this.roster.recordOf(user);
      if (shown && compareRecords(record, shown) <= 0) continue;
      this.roster.set(UNCONFIRMED, user, record, UNCONFIRMED_TIME);
    }
  }
}
