export type * from './index.js';
export { createPublisher, RpcClient, RpcError, RpcServer, WorkerPool } from './index.js';
