// What the chat and the game share: their address, their static files, and a clean stop.
import { readdirSync, readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { extname, sep } from 'node:path';
import { pathToFileURL } from 'node:url';

const PACKAGE = pathToFileURL(createRequire(import.meta.url).resolve('fleetws/package.json'));

const CONTENT_TYPES = new Map([
  ['.html', 'text/html; charset=utf-8'],
  ['.css', 'text/css; charset=utf-8'],
  ['.js', 'text/javascript; charset=utf-8'],
  ['.mjs', 'text/javascript; charset=utf-8'],
]);

/** Only this machine can connect, unless HOST says otherwise. */
export const address = {
  host: process.env.HOST || '127.0.0.1',
  port: Number(process.env.PORT || 8080),
};

function readFiles(prefix, directory) {
  return readdirSync(directory, { recursive: true })
    .filter((name) => CONTENT_TYPES.has(extname(name)))
    .map((name) => [
      prefix + name.replaceAll(sep, '/'),
      { type: CONTENT_TYPES.get(extname(name)), body: readFileSync(new URL(name, directory)) },
    ]);
}

/** A request listener for a directory's files and, under /fleetws/, the browser builds. */
export function serveFiles(directory) {
  const files = new Map([
    ...readFiles('/', directory),
    ...readFiles('/fleetws/', new URL('dist/browser/', PACKAGE)),
  ]);
  files.set('/', files.get('/index.html'));

  return (request, response) => {
    const file = files.get(request.url.split('?', 1)[0]);
    response.writeHead(file ? 200 : 404, {
      'Content-Type': file?.type ?? 'text/plain',
      'Content-Security-Policy': "default-src 'self'; img-src data:",
      'Cache-Control': 'no-cache',
    });
    response.end(file?.body ?? 'Not found');
  };
}

/** Prints where the server is, and shuts it down on Ctrl+C or SIGTERM. */
export function run(title, server) {
  server.on('listening', () => {
    const { engine, transport } = server.stats();
    const host = process.env.HOST || 'localhost';
    const authority = `${host.includes(':') ? `[${host}]` : host}:${server.address().port}`;
    console.log(`${title}
  Browser    http://${authority}
  WebSocket  ws://${authority}
  Engine     ${engine}, over ${transport}`);
  });
  server.on('error', (error) => {
    const hint = error.code === 'EADDRINUSE' ? '\nSet PORT to choose another port.' : '';
    console.error(error.message + hint);
    process.exit(1);
  });
  for (const signal of ['SIGINT', 'SIGTERM']) {
    process.on(signal, () => server.shutdown({ timeout: 2000 }));
  }
}
