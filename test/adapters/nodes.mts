import { collectMessages, Inbox } from '../support/events.mts';
import { connectPair, startServer } from '../support/servers.mts';

/** Starts a server on `adapter`. `member(...rooms)` connects a client and collects its messages. */
export async function startNode(adapter) {
  const started = await startServer({ adapter });
  const errors = new Inbox();
  started.server.on('adapterError', (error) => errors.push(error));
  async function member(...rooms) {
    const { socket, client } = await connectPair(started);
    for (const room of rooms) started.server.join(socket, room);
    return { socket, client, messages: collectMessages(client) };
  }
  return { ...started, errors, member };
}

/** Takes from `inbox` up to the first item that `matches`, and resolves with it. */
export async function skipTo(inbox, matches) {
  for (;;) {
    const item = await inbox.next();
    if (matches(item)) return item;
  }
}

/**
 * Waits until `node` hears `publisher`. A node subscribes in order, so a room that it joins now is
 * the last to work.
 */
export async function untilHeard(publisher, node) {
  const room = `probe ${node.port} ${performance.now()}`;
  const { socket, messages } = await node.member(room);
  const timer = setInterval(() => publisher.server.publish(room, 'probe'), 5);
  await messages.next().finally(() => clearInterval(timer));
  socket.terminate();
}
