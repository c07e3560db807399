import type { SecureContextOptions } from 'node:tls';
import { invalidOption } from '../util/errors.js';

const NO_IDENTITY = { key: undefined, cert: undefined, pfx: undefined };

/**
 * The options for a new secure context. Node would reset what is left out, so that a renewal could
 * silently drop `ca`, `crl` or `minVersion`. It would also take half an identity, and then fail
 * every handshake. An error shows no values, since they are secret.
 */
export function renewTlsOptions<Options extends SecureContextOptions>(
  present: Options,
  changes: SecureContextOptions,
): Options {
  if (typeof changes !== 'object' || changes === null || ArrayBuffer.isView(changes)) {
    throw invalidOption('tls', "an object of Node's TLS options", typeof changes);
  }
  if (!Object.keys(NO_IDENTITY).some((name) => name in changes)) return { ...present, ...changes };
  const { key, cert, pfx } = changes;
  if (pfx?.length || (key?.length && cert?.length)) {
    return { ...present, ...NO_IDENTITY, ...changes };
  }
  throw invalidOption('tls', 'an object with "key" and "cert", or "pfx"', Object.keys(changes));
}
