import type { EncodedMessage } from '../wire/link.js';
import { TOPIC_EVENT, type TopicAddress, type TopicEventParams } from '../wire/topics.js';
import type { TopicHost } from './host.js';
import { decodePayload } from './payload.js';

/** Writes the events that all members of one topic share. */
export class TopicEvents {
  constructor(
    private readonly host: TopicHost,
    private readonly address: TopicAddress,
  ) {}

  /** A message that cannot be passed on is reported, and becomes a gap. */
  message(payload: string, position: string | undefined): EncodedMessage {
    try {
      const data = decodePayload(payload, this.host.settings.serializer);
      return this.encode(TOPIC_EVENT.message, position ? { position, data } : { data });
    } catch (error) {
      this.host.report(error);
      return this.encode(TOPIC_EVENT.gap, position ? { position } : {});
    }
  }

  encode(name: string, fields: Partial<TopicEventParams>): EncodedMessage {
    const params = { ...this.address, ...fields };
    return this.host.settings.dialect.encode({ kind: 'event', channel: undefined, name, params });
  }
}
