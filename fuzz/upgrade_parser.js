// Puts each request that the fuzzed recogniser took to Node's own parser, which must agree with it.
const { deepStrictEqual } = require('node:assert');
const { readFileSync } = require('node:fs');
const { createServer } = require('node:http');
const { Duplex } = require('node:stream');

const HEADERS = [
  'sec-websocket-key',
  'sec-websocket-protocol',
  'sec-websocket-extensions',
  'origin',
];

/** The fields as Node reads them, or why it does not take the request for an upgrade. */
function readWithNode(server, head) {
  return new Promise((resolve) => {
    const stream = new Duplex({ read() {}, write: (_chunk, _encoding, done) => done() });
    stream.on('outcome', resolve).on('outcome', () => stream.destroy());
    server.emit('connection', stream);
    stream.push(head, 'latin1');
  });
}

/** Throws at the first difference. Resolves with the number of distinct requests. */
module.exports = async function checkLog(file) {
  const server = createServer()
    .on('request', ({ socket }) => socket.emit('outcome', 'not an upgrade'))
    .on('clientError', (error, socket) => socket.emit('outcome', error.code))
    .on('upgrade', ({ method, url, headers }, socket, rest) => {
      socket.emit('outcome', [method, rest.length, url, ...HEADERS.map((name) => headers[name])]);
    });
  const lines = new Set(readFileSync(file, 'latin1').split('\n').filter(Boolean));
  for (const line of lines) {
    const decode = (field) =>
      field === '-' ? undefined : Buffer.from(field, 'hex').toString('latin1');
    const [head, ...fields] = line.split(',').slice(0, -1).map(decode);
    deepStrictEqual(
      { head, read: await readWithNode(server, head) },
      { head, read: ['GET', 0, ...fields] },
    );
  }
  return lines.size;
};
