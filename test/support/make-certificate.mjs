// Plain JavaScript, since the soak runs without a compiler.
import { execFileSync } from 'node:child_process';
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

const REQUEST = [
  'req -x509 -days 2 -nodes -newkey ec -pkeyopt ec_paramgen_curve:prime256v1',
  '-subj /CN=localhost -addext subjectAltName=DNS:localhost,IP:127.0.0.1',
  '-keyout key.pem -out cert.pem',
].flatMap((line) => line.split(' '));

/** A new self-signed `{ key, cert }` for localhost and 127.0.0.1. */
export function makeCertificate() {
  const directory = mkdtempSync(join(tmpdir(), 'fleetws-tls-'));
  const read = (name) => readFileSync(join(directory, name), 'utf8');
  try {
    execFileSync('openssl', REQUEST, { cwd: directory, stdio: 'pipe' });
    return { key: read('key.pem'), cert: read('cert.pem') };
  } finally {
    rmSync(directory, { recursive: true });
  }
}
