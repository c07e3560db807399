import { withCode } from '../util/errors.js';

export const enum AdapterFault {
  /** The way to the other servers is broken, or has refused a command. */
  Unavailable = 'FLEETWS_ERR_ADAPTER_UNAVAILABLE',
  /** Messages were given up, because of their size or number, or because the server closed. */
  Dropped = 'FLEETWS_ERR_ADAPTER_DROPPED',
  Version = 'FLEETWS_ERR_ADAPTER_VERSION',
  Malformed = 'FLEETWS_ERR_ADAPTER_MALFORMED',
  /** Something that the adapter needs is missing. Thrown, unless the adapter is of some use. */
  Setup = 'FLEETWS_ERR_ADAPTER_SETUP',
}

export function adapterError(code: AdapterFault, message: string): Error {
  return withCode(new Error(message), code);
}

export function unknownVersion(version: unknown): Error {
  const which = typeof version === 'number' ? `version ${version}` : 'no version';
  return adapterError(AdapterFault.Version, `Ignored an adapter message of ${which}`);
}

export function malformed(): Error {
  return adapterError(AdapterFault.Malformed, 'Ignored a malformed adapter message');
}
