import { invalidOption, withCode } from '../util/errors.js';
import { loadAddon } from './addon.js';
import type { Engine } from './engine.js';
import { fallbackEngine } from './fallback/index.js';
import { createNativeEngine } from './native.js';

/** The value of an environment variable that forces a path, if it is set. */
export function forcedBy<T extends string>(variable: string, choices: T[]): T | undefined {
  const value = process.env[variable];
  if (!value) return undefined;
  if (choices.includes(value as T)) return value as T;
  throw invalidOption(variable, `one of ${choices.join(', ')}`, value);
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** The error for a forced path that cannot be had. */
export function unavailable(setting: string, cause: unknown): Error {
  const message = `${setting} cannot be used: ${messageOf(cause)}`;
  return withCode(new Error(message, { cause }), 'FLEETWS_ERR_UNAVAILABLE');
}

function chooseEngine(): [Engine, string?] {
  const forced = forcedBy('FLEETWS_ENGINE', ['native', 'fallback']);
  if (forced === 'fallback') return [fallbackEngine, 'FLEETWS_ENGINE is set to fallback'];
  try {
    return [createNativeEngine(loadAddon())];
  } catch (error) {
    if (forced) throw unavailable('FLEETWS_ENGINE=native', error);
    if (process.env.FLEETWS_ADDON) process.emitWarning(unavailable('FLEETWS_ADDON', error));
    return [fallbackEngine, messageOf(error).trim().replace(/\s+/g, ' ')];
  }
}

export const [engine, whyNotNative]: [Engine, string?] = chooseEngine();
