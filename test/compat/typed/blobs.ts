// Node's Blob and the global one, which is another type when the DOM library is loaded.
import { Blob as NodeBlob } from 'node:buffer';
import { type Sender, Server, WebSocket } from 'fleetws';
import { ReconnectingWebSocket } from 'fleetws/client';

declare const sender: Sender;
const socket = new WebSocket('ws://localhost');
const client = new ReconnectingWebSocket('ws://localhost');
const server = new Server({ noServer: true });

for (const blob of [new Blob([]), new File([], 'name'), new NodeBlob([])] as const) {
  socket.send(blob);
  socket.send(blob, { binary: false }, () => {});
  socket.ping(blob);
  socket.pong(blob);
  sender.send(blob, {});
  sender.ping(blob);
}
client.send(new Blob([]));
client.send(new NodeBlob([]));
socket.binaryType = 'blob';
client.binaryType = 'blob';
client.addEventListener('close', ({ unsent }) => {
  for (const message of unsent) socket.send(message);
});

// These refuse a Blob at run time, because it cannot be read at once.
// @ts-expect-error
server.broadcast(new Blob([]));
// @ts-expect-error
server.publish('room', new Blob([]));
// @ts-expect-error
server.publish('room', new NodeBlob([]));
server.publish('room', new Uint8Array(1));
