// Writes the module that src/adapters/redis/lua/index.d.ts declares.
const fs = require('node:fs');
const path = require('node:path');

const FOLDER = 'adapters/redis/lua';
const source = path.join(__dirname, '..', 'src', FOLDER);
const target = path.join(__dirname, '..', 'dist', FOLDER);

const lines = fs
  .readdirSync(source)
  .filter((file) => file.endsWith('.lua'))
  .map((file) => {
    // A checkout on Windows must give the same scripts.
    const text = fs.readFileSync(path.join(source, file), 'utf8').replaceAll('\r\n', '\n');
    return `exports.${path.basename(file, '.lua')} = ${JSON.stringify(text)};\n`;
  });
fs.mkdirSync(target, { recursive: true });
fs.writeFileSync(path.join(target, 'index.js'), lines.join(''));
