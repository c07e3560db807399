import WebSocket from './index.js';

export type * from './api.js';
export {
  createWebSocketStream,
  diagnose,
  engine,
  extension,
  PerMessageDeflate,
  Receiver,
  Refusal,
  Sender,
  Server,
  subprotocol,
  WebSocketServer,
} from './api.js';
export { WebSocket };
export default WebSocket;
