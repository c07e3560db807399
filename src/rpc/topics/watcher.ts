import { clearTimeout, setTimeout } from '../../util/real-timers.js';
import { retryDelay } from '../client/timing.js';
import { type JoinOptions, TopicView } from '../client/topic-view.js';
import { TopicViews } from '../client/topic-views.js';
import { closedError } from '../errors.js';
import type { EncodedMessage } from '../wire/link.js';
import { TOPIC_EVENT, type TopicAddress } from '../wire/topics.js';
import type { TopicHost } from './host.js';
import type { LocalTopic } from './local-topic.js';
import { Subscriber } from './subscriber.js';

/** A member of a topic inside the server. It gets a client's events, and reads them as one does. */
export class Watcher {
  readonly view: TopicView;
  readonly #views = new TopicViews();
  #subscriber: Subscriber | undefined;
  #retry: NodeJS.Timeout | undefined;

  constructor(
    private readonly host: TopicHost,
    private readonly address: TopicAddress,
    options: JoinOptions,
    private readonly open: () => LocalTopic,
    private readonly onClose: () => void,
  ) {
    const leave = (): void => this.close();
    this.view = new TopicView(address, options, leave, (error) => host.report(error));
    this.#views.all.add(this.view);
    this.#join(0);
  }

  close(): void {
    clearTimeout(this.#retry);
    this.view.close(closedError('topic'));
    this.#subscriber?.end(false);
    this.onClose();
  }

  /** Nobody would start it again, so it outlasts a store that is down. The adapter reports that. */
  async #join(failures: number): Promise<void> {
    const { settings, store } = this.host;
    const report = (error: unknown): void => this.host.report(error);
    const start = this.#views.nextStart();
    let isFirst = true;
    const hear = (data: EncodedMessage): void => {
      const { codec } = settings.serializer;
      const {
        method,
        notification: name = method,
        params,
      } = codec?.decode(data) ?? JSON.parse(data as string);
      if (isFirst && name === TOPIC_EVENT.joined) this.#views.begin(start, params.position);
      else this.#views.onEvent(name, params);
      isFirst = false;
    };
    // A listener that published at once would get its message ahead of this one, for other members.
    const send = (data: EncodedMessage): void =>
      void Promise.resolve(data).then(hear).catch(report);
    const session = { settings, congested: false, send };
    const subscriber = new Subscriber({ link: {}, session }, { ...this.address, ref: 0, ...start });
    this.#subscriber = subscriber;
    try {
      await this.open().admit(subscriber);
      this.#views.finish();
    } catch {
      subscriber.end(false);
      this.#views.end();
      if (this.view.isClosed || store.isClosed) return this.close();
      this.#retry = setTimeout(() => this.#join(failures + 1), retryDelay(failures)).unref();
    }
  }
}
