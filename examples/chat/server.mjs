// A chat with rooms and presence. The page speaks JSON, which it asks for as a subprotocol.
// Any other WebSocket client is in the lobby at once, and sends and gets plain lines of text.
import { Server } from 'fleetws';
import { address, run, serveFiles } from '../hosting.mjs';
import { Chat, UserError } from './chat.mjs';
import { DEFAULT_ROOM, JSON_PROTOCOL, MESSAGES_PER_SECOND } from './public/rules.mjs';

const KiB = 1024;

const server = new Server({
  ...address,
  onRequest: serveFiles(new URL('public/', import.meta.url)),
  handleProtocols: (offered) => (offered.has(JSON_PROTOCOL) ? JSON_PROTOCOL : [...offered][0]),
  origins: 'same-origin',
  maxConnections: { total: 1000, perAddress: 200 },
  maxPayload: 8 * KiB,
  rateLimit: { messages: MESSAGES_PER_SECOND, bytes: 256 * KiB },
  maxBufferedAmount: 1024 * KiB,
});
const chat = new Chat(server);

/** `{ "type": "enter", "name", "room" }` or `{ "type": "say", "room", "text" }`. */
function onJson(member, json) {
  let request;
  try {
    request = JSON.parse(json);
  } catch {
    throw new UserError('That is not JSON.');
  }
  if (request?.type === 'enter') chat.enter(member, request.room, request.name);
  else if (request?.type === 'say') chat.say(member, request.room, request.text);
  else throw new UserError('That is not a known request.');
}

/** `/join room`, `/name name`, or something to say. */
function onLine(member, line) {
  const [, command, argument] = /^\/(join|name) (.*)/.exec(line) ?? [];
  if (command === 'join') chat.enter(member, argument.trim(), member.name);
  else if (command === 'name') chat.enter(member, member.room, argument);
  else chat.say(member, member.room, line);
}

server.on('connection', (socket) => {
  const member = chat.admit(socket, socket.protocol === JSON_PROTOCOL ? 'json' : 'text');
  if (member.format === 'text') chat.enter(member, DEFAULT_ROOM, member.name);

  socket.on('message', (data) => {
    try {
      (member.format === 'json' ? onJson : onLine)(member, data.toString());
    } catch (error) {
      if (!(error instanceof UserError)) throw error;
      chat.tell(member, { type: 'mistake', text: error.message });
    }
  });
  socket.on('close', () => chat.leave(member));
});

run('fleetws chat', server);
