// The worker of the chaos run, which publishes and erases without being a server.
import { createPublisher } from 'fleetws/rpc';
import { adapter, report, serve } from './app.mjs';
import { HISTORY_SIZE } from './settings.mjs';

const publisher = createPublisher({ adapter });
publisher.on('adapterError', report);
publisher.on('handlerError', report);

const kinds = {};
for (const [kind, size] of Object.entries(HISTORY_SIZE)) {
  kinds[kind] = publisher.topic(kind, { history: { size } });
}

// Calls that overlap share one question about the servers' declarations, and so its deadline.
let [publishing, busySince] = [0, 0];
async function say({ kind, id, text }) {
  if (publishing++ === 0) busySince = performance.now();
  try {
    return await kinds[kind].publish(id, text, { key: text });
  } catch (error) {
    process.send({ refused: text, waited: performance.now() - busySince });
    throw error;
  } finally {
    publishing--;
  }
}

serve(kinds, { say }, {});
