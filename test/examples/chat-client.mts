// Using the chat without its page.
import { randomUUID } from 'node:crypto';
import { RpcClient } from 'fleetws/rpc';
import { onTestFinished } from 'vitest';

export function dial({ url }) {
  const client = new RpcClient(`${url}/rpc`);
  onTestFinished(() => client.close());
  return client;
}

export async function logIn(chat, name, secret = randomUUID()) {
  const client = dial(chat);
  await client.login({ secret, name });
  return { client, secret, user: await client.call('whoami') };
}
