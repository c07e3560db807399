// Using the chat without its page.
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { RpcClient } from 'fleetws/rpc';
import { onTestFinished } from 'vitest';

export function dial({ url }) {
  const client = new RpcClient(`${url}/rpc`);
  onTestFinished(() => client.close());
  return client;
}

/** Gives the latest message of a topic, which must have one. */
export async function lastOf({ client }, kind, id) {
  const topic = client.join(kind, id, { last: 1 });
  const [message] = await once(topic, 'message');
  topic.leave();
  return message;
}

export async function logIn(chat, name, secret = randomUUID()) {
  const client = dial(chat);
  await client.login({ secret, name });
  return { client, secret, user: await client.call('whoami') };
}
