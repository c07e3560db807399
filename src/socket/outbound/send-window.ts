// Times are in milliseconds.

/** A pong that takes this much longer than the link itself shows a queue on the way to the peer. */
export const MAX_QUEUE_DELAY = 80;

/** A pong costs more than a message does, so probes get rarer while a peer keeps up. */
const MIN_INTERVAL = 50;
const MAX_INTERVAL = 500;
const INTERVAL_GROWTH = 1.25;
const MAX_UNPROBED_BYTES = 64 * 1024;
const MAX_PROBES = 32;

/** For how long nothing must have had to wait before the window is lifted. */
const RECOVERY = 1000;

/** When the link's own round trip is measured anew: so long after a peer fell behind, and again. */
const FIRST_DRAIN = 2000;
const DRAIN_INTERVAL = 10_000;

/** A ping that follows messages. Its pong shows that the peer has read them. */
interface Probe {
  readonly id: number;
  readonly sentAt: number;
  /** The bytes that had been sent, and those of them that were not known to have arrived. */
  readonly position: number;
  readonly inFlight: number;
  /** The time for which we had held pings or pongs up until then. */
  readonly heldBefore: number;
}

export interface WindowHost {
  sendProbe(id: number): void;
  /** How long we ourselves may have kept a ping and its pong waiting. */
  readonly ownDelay: number;
}

/**
 * Tells whether a peer is behind, by its pongs: behind a proxy, nothing else shows that. As in TCP
 * Vegas, a round trip that grows beyond the link's own is a queue, and the bytes in flight are then
 * held to what the link carries with a short one. Before a first pong, the window is always open.
 */
export class SendWindow {
  private size = Infinity;
  private sent = 0;
  private arrived = 0;
  /** When there was last nothing in flight. */
  private emptyAt = 0;
  /** The round trip without a queue. */
  private base = Infinity;
  private readonly probes: Probe[] = [];
  private lastId = 0;
  private probedAt = -Infinity;
  private probedUpTo = 0;
  private interval = MIN_INTERVAL;
  private waitedAt = -Infinity;
  /** How many things of our own hold pings or pongs up, since when, and for how long others did. */
  private holds = 0;
  private heldSince = 0;
  private heldEarlier = 0;
  /** From then on, all in flight must arrive first, so that a probe finds no queue. */
  private drainsAt = Infinity;

  constructor(private readonly host: WindowHost) {}

  isOpen(now: number): boolean {
    if (this.base === Infinity) return true;
    if (this.sent - this.arrived >= (now < this.drainsAt ? this.size : 1)) return false;
    // Once there is a size, it bounds the queue. To stop for a late pong too would idle the link.
    return this.size < Infinity || this.probes.length === 0 || !this.isLate(this.probes[0], now);
  }

  beforeSend(now: number): void {
    if (this.sent > this.arrived) return;
    this.emptyAt = now;
    if (this.lastId > 0 && now < this.drainsAt) return;
    if (this.lastId > 0) this.drainsAt = now + DRAIN_INTERVAL;
    this.probe(now);
  }

  afterSend(size: number, now: number): void {
    // An empty message has a header too.
    this.sent += size + 2;
    const isDue =
      now - this.probedAt >= this.interval ||
      this.sent - this.probedUpTo >= Math.min(this.size / 4, MAX_UNPROBED_BYTES);
    if (isDue && this.probes.length < MAX_PROBES) this.probe(now);
  }

  /** A message has to wait. Only a pong can open the window, so all in flight gets a probe. */
  onWait(now: number): void {
    this.waitedAt = now;
    if (this.sent > this.probedUpTo && this.probes.length < MAX_PROBES) this.probe(now);
  }

  /** A pong stands for the earlier pings too (RFC 6455, section 5.5.3). */
  onPong(id: number, now: number): boolean {
    const index = this.probes.findIndex((probe) => probe.id === id);
    if (index < 0) return false;
    const probe = this.probes.splice(0, index + 1)[index];
    this.arrived = probe.position;
    this.adjust(probe, now);
    return true;
  }

  /** The time from here to `endHold` is not the link's. */
  beginHold(now: number): void {
    if (this.holds++ === 0) this.heldSince = now;
  }

  endHold(now: number): void {
    if (--this.holds === 0) this.heldEarlier += now - this.heldSince;
  }

  /** Takes the peer for one that answers no pings, until it answers a new one. */
  reset(): void {
    this.base = this.size = this.drainsAt = Infinity;
    this.probes.length = 0;
  }

  private adjust(probe: Probe, now: number): void {
    const roundTrip = now - probe.sentAt;
    // The link may have changed, so this can also raise it.
    this.base = probe.inFlight === 0 ? roundTrip : Math.min(this.base, roundTrip);
    // From an empty link, nothing can arrive for a round trip, and that time says nothing of its rate.
    const took = Math.min(roundTrip, now - this.emptyAt - this.base);
    const fitting = (probe.inFlight * (this.base + MAX_QUEUE_DELAY)) / Math.max(took, 1);
    if (this.isLate(probe, now)) {
      if (this.size === Infinity) this.drainsAt = now + FIRST_DRAIN;
      this.size = Math.min(this.size, fitting);
      this.interval = MIN_INTERVAL;
      this.waitedAt = now;
    } else if (now - this.waitedAt < RECOVERY) {
      this.size = Math.max(this.size, Math.min(fitting, 2 * probe.inFlight));
    } else {
      this.size = this.drainsAt = Infinity;
      this.interval = Math.min(this.interval * INTERVAL_GROWTH, MAX_INTERVAL);
    }
  }

  private isLate({ sentAt, heldBefore }: Probe, now: number): boolean {
    const excess = now - sentAt - this.base - MAX_QUEUE_DELAY;
    return excess > 0 && excess > this.heldUntil(now) - heldBefore + this.host.ownDelay;
  }

  private heldUntil(now: number): number {
    return this.heldEarlier + (this.holds > 0 ? now - this.heldSince : 0);
  }

  private probe(now: number): void {
    const { sent, arrived } = this;
    this.probes.push({
      id: ++this.lastId,
      sentAt: now,
      position: sent,
      inFlight: sent - arrived,
      heldBefore: this.heldUntil(now),
    });
    this.probedAt = now;
    this.probedUpTo = sent;
    this.host.sendProbe(this.lastId);
  }
}
