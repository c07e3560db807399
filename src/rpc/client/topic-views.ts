import {
  type JoinParams,
  TOPIC_EVENT,
  type TopicEventParams,
  type TopicMember,
} from '../wire/topics.js';
import type { TopicView } from './topic-view.js';

/** Where a request to join begins. */
export type Start = Pick<JoinParams, 'since' | 'last'>;

const offsetOf = (position = ''): number => Number.parseInt(position, 10);

/**
 * All joins of one topic on a client, which share one membership on the server. Its events pass
 * through a chain of positions, and a view gets those that follow its own. For a view that needs
 * earlier ones, the client asks again from there, and the others wait until the chain reaches them.
 */
export class TopicViews {
  readonly all = new Set<TopicView>();
  /** Where the chain has got to. Nothing without history, or without a membership. */
  #position: string | undefined;
  /** Nothing without presence. */
  #members: Map<string, TopicMember> | undefined;
  /**
   * Set from a request until all views are in step: those that have had a gap meanwhile. They share
   * any later one, or a history that moves fast would keep them asking in turns for ever.
   */
  #withGap: WeakSet<TopicView> | undefined;
  /**
   * During a request with `last`, the views that it is for. A server tells a newcomer of no loss from
   * before it came, so the others must not follow this chain. They ask from their own positions after it.
   */
  #newcomers: Set<TopicView> | undefined;

  /** For the view that is furthest back, so that its chain passes the others. */
  nextStart(): Start {
    const views = [...this.all].filter((view) => this.#needsRequest(view));
    const positions = views.flatMap(({ position }) => position ?? []);
    const [since] = positions.sort((one, other) => offsetOf(one) - offsetOf(other));
    const last = Math.max(...views.map((view) => view.last));
    return since ? { since } : last > 0 ? { last } : {};
  }

  /** A request's events begin at this position. */
  begin({ since, last = 0 }: Start, position: string | undefined): void {
    this.#position = position;
    this.#withGap ??= new WeakSet();
    const views = [...this.all].filter((view) => view.position === since && view.last === last);
    this.#newcomers = last > 0 ? new Set(views) : undefined;
    for (const view of views) view.start(position);
  }

  onEvent(name: string, event: TopicEventParams): void {
    const { position, data } = event;
    if (name === TOPIC_EVENT.members) this.#onMembers(event);
    else if (name === TOPIC_EVENT.joined) this.#skipTo(position);
    else if (name === TOPIC_EVENT.gap) this.#onGap(position ?? this.#position);
    else if (name !== TOPIC_EVENT.message) return;
    else if (position) this.#onMessage(data, position);
    else for (const view of this.all) if (view.hasJoined) view.emit('message', data, undefined);
  }

  /** The client has dropped a message unread, which may have been one of this topic's. */
  onUnreadable(): void {
    for (const view of this.all) {
      if (!view.position || !view.isAt(this.#position)) continue;
      view.toldGapAt = view.position;
      view.emit('gap');
    }
  }

  /** The chain has reached the newest message. Says whether all views have. */
  finish(): boolean {
    const position = this.#position;
    this.#newcomers = undefined;
    const views = [...this.all].filter((view) => !(position && this.#needsRequest(view)));
    const isComplete = views.length === this.all.size;
    if (isComplete) this.#withGap = undefined;
    for (const view of views) {
      const { hasJoined } = view;
      // Without history, no position can be resumed.
      view.hasMissed ||= view.position !== undefined && position === undefined;
      view.start(position);
      if (!hasJoined) this.#showMembers(view);
      view.joining.resolve(undefined);
    }
    return isComplete;
  }

  /** The membership is over. */
  end(): void {
    this.#position = this.#members = this.#withGap = this.#newcomers = undefined;
  }

  #follows(view: TopicView, position: string | undefined): boolean {
    return view.isAt(position) && this.#newcomers?.has(view) !== false;
  }

  #needsRequest({ last, position }: TopicView): boolean {
    return last > 0 || (position !== undefined && position !== this.#position);
  }

  /** Over erased messages, or to the name that a failover has given the same place. */
  #skipTo(position: string | undefined): void {
    for (const view of this.all) if (this.#follows(view, this.#position)) view.position = position;
    this.#position = position;
  }

  #onGap(position: string | undefined): void {
    const isPassed = (view: TopicView): boolean =>
      this.#withGap?.has(view) === true && offsetOf(view.position) < offsetOf(position);
    const views = [...this.all].filter((view) => view.isAt(this.#position) || isPassed(view));
    this.#position = position;
    for (const view of views) {
      view.position = position;
      this.#withGap?.add(view);
    }
    for (const view of views) view.emit('gap');
  }

  #onMessage(data: unknown, position: string): void {
    const previous = this.#position;
    this.#position = position;
    // This client's own limits may have dropped a message.
    const skipped = offsetOf(position) - offsetOf(previous) - 1;
    for (const view of this.all) {
      if (!this.#follows(view, previous)) continue;
      if (skipped && view.toldGapAt !== previous) view.emit('gap');
      // A listener may have left.
      if (!view.isAt(previous)) continue;
      view.position = position;
      view.emit('message', data, position);
    }
  }

  #onMembers({ complete, present = [], gone = [] }: TopicEventParams): void {
    if (!Array.isArray(present) || !Array.isArray(gone)) return;
    if (complete || !this.#members) this.#members = new Map();
    for (const user of gone) this.#members.delete(user);
    for (const member of present) this.#members.set(member?.user, member);
    for (const view of this.all) if (view.hasJoined) this.#showMembers(view);
  }

  #showMembers(view: TopicView): void {
    if (!this.#members) return;
    view.members = [...this.#members.values()];
    view.emit('members', view.members);
  }
}
