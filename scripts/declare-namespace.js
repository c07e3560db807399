// As in `ws`, the WebSocket class doubles as the package's namespace: `new WebSocket.Server()`.
// TypeScript merges a namespace with a class only within one file, and applications can augment the
// class only if it was merged that way. In the source, that would make the class import all that is
// built on it, so the namespace is added to its declaration file here.
const { readFileSync, writeFileSync } = require('node:fs');
const { join } = require('node:path');

const dist = join(__dirname, '..', 'dist');
const MARK = "import * as api from '../api.js';";

const api = readFileSync(join(dist, 'api.d.ts'), 'utf8');
const names = [...api.matchAll(/^export (?:\{(.*?)\}|declare const (\w+))/gms)]
  .flatMap(([, list, constant]) => constant ?? list.split(','))
  .map((entry) => entry.trim().split(' ').at(-1))
  .filter(Boolean);

const file = join(dist, 'socket', 'websocket.d.ts');
const [declarations] = readFileSync(file, 'utf8').split(MARK);
writeFileSync(
  file,
  `${declarations}${MARK}
declare const Self: typeof WebSocket;
type Self = WebSocket;
export declare namespace WebSocket {
    export const WebSocket: typeof Self;
    export interface WebSocket extends Self {}
${names.map((name) => `    export import ${name} = api.${name};`).join('\n')}
}
export {};
`,
);
