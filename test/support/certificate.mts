import { makeCertificate } from './make-certificate.mjs';

let made = null;

/** A self-signed `{ key, cert }` for localhost and 127.0.0.1, made once per process. */
export function certificate() {
  made ??= makeCertificate();
  return { ...made };
}
