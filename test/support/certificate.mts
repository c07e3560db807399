import { makeCertificate } from './make-certificate.mjs';

/** A run that has no `openssl` is handed its certificate. */
let made = JSON.parse(process.env.TEST_CERTIFICATE ?? 'null');

/** A self-signed `{ key, cert }` for localhost and 127.0.0.1, made once per process. */
export function certificate() {
  made ??= makeCertificate();
  return { ...made };
}
