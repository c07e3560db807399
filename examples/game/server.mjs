// Sparks: steer a comet, collect sparks, and bump the others out of your way.
// This process only routes connections. The matches run in worker.mjs.
import { address } from '../hosting.mjs';
import { startRouter } from './router.mjs';

const count = Number(process.env.WORKERS || 2);
const { router, stop } = await startRouter(new URL('worker.mjs', import.meta.url), { count });

router.listen(address, () => {
  const host = process.env.HOST || 'localhost';
  const authority = `${host.includes(':') ? `[${host}]` : host}:${router.address().port}`;
  console.log(`fleetws sparks, in ${count} processes
  Browser    http://${authority}, or with /?match=any-name
  WebSocket  ws://${authority}`);
});
router.on('error', (error) => {
  const hint = error.code === 'EADDRINUSE' ? '\nSet PORT to choose another port.' : '';
  console.error(error.message + hint);
  if (!router.listening) process.exit(1);
});
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, stop);
