// Run as a process: loads each [condition, file] of its argument, and prints the names that each
// exports and the environment variables that were read meanwhile.
import { createRequire } from 'node:module';
import { pathToFileURL } from 'node:url';

const read = new Set();
process.env = new Proxy(process.env, {
  get(variables, name) {
    read.add(String(name));
    return variables[name];
  },
});

const require = createRequire(import.meta.url);
const exported = [];
for (const [condition, file] of JSON.parse(process.argv[2])) {
  const module = condition === 'require' ? require(file) : await import(pathToFileURL(file));
  exported.push(Object.keys(module).filter((name) => module[name] !== undefined));
}
console.log(JSON.stringify({ exported, read: [...read] }));
