import { invalidOption } from './errors.js';
import { MAX_DELAY } from './max-delay.js';

// Each check passes `undefined`, which stands for the default, and throws an error that names the
// option otherwise.

export function checkInteger(name: string, value: unknown, least: number): void {
  const whole = Number.isInteger(value) || value === Number.POSITIVE_INFINITY;
  if (value !== undefined && !(whole && (value as number) >= least)) {
    throw invalidOption(name, `an integer of at least ${least}`, value);
  }
}

export function checkDelay(name: string, value: unknown, least: number): void {
  if (value !== undefined && !(typeof value === 'number' && value >= least && value <= MAX_DELAY)) {
    throw invalidOption(name, `a number of milliseconds from ${least} to ${MAX_DELAY}`, value);
  }
}

export function checkType(name: string, value: unknown, type: 'function' | 'object'): void {
  if (value !== undefined && (typeof value !== type || value === null)) {
    throw invalidOption(name, type === 'object' ? 'an object' : 'a function', value);
  }
}

export function checkKeys(name: string, value: unknown, keys: readonly string[]): void {
  checkType(name, value, 'object');
  if (Object.keys(value ?? {}).some((key) => !keys.includes(key))) {
    throw invalidOption(
      name,
      `an object of ${keys.slice(0, -1).join(', ')} and ${keys.at(-1)}`,
      value,
    );
  }
}

export function checkChoice(name: string, value: unknown, choices: readonly unknown[]): void {
  if (value !== undefined && !choices.includes(value)) {
    throw invalidOption(name, `one of ${choices.join(', ')}`, value);
  }
}
