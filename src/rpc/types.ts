// The types that both entry points export.
export type { CallOptions, RpcApi, RpcContext } from './api.js';
export type { JoinedTopic } from './client/joined-topic.js';
export type { Codec } from './wire/serializer.js';
export type { TopicMember } from './wire/topics.js';
