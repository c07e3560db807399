// A message's data as the store keeps it: a letter for its form, and then the text.
import type { Serializer } from '../wire/serializer.js';
import { TOPIC_EVENT } from '../wire/topics.js';

const enum Form {
  Json = 'j',
  /** An event with the data, as the codec wrote it: text, or bytes in base64. */
  CodecText = 't',
  CodecBytes = 'b',
}

export function encodePayload(data: unknown, { codec }: Serializer): string {
  if (!codec) return Form.Json + (JSON.stringify(data) ?? 'null');
  const encoded = codec.encode({ notification: TOPIC_EVENT.message, params: { data } });
  if (typeof encoded === 'string') return Form.CodecText + encoded;
  return Form.CodecBytes + Buffer.from(encoded).toString('base64');
}

/** Throws if it was written with a codec that this server does not have. */
export function decodePayload(payload: string, { codec }: Serializer): unknown {
  const [form, text] = [payload[0], payload.slice(1)];
  if (form === Form.Json) return JSON.parse(text);
  if (!codec) throw new Error('A message of a topic was published with a codec');
  const event = codec.decode(form === Form.CodecText ? text : Buffer.from(text, 'base64'));
  return (event as { params: { data: unknown } }).params.data;
}
