import { checkOption, codedError } from '../../util/coded-error.js';
import type { MethodOptions, Unchecked, ValidationResult } from '../api.js';
import { fault } from '../errors.js';
import { checkFunction, checkName } from '../options.js';
import { BUILT_IN } from '../wire/messages.js';

/** Bad parameters can have far more issues than bytes. */
const MAX_ISSUES = 20;

export interface Handler extends MethodOptions<unknown> {
  readonly run: (...args: Unchecked[]) => unknown;
}

/** One namespace or channel of one connection, as incoming messages see it. */
export interface Endpoint {
  readonly methods: HandlerTable;
  readonly streams: HandlerTable;
  readonly authenticated: boolean;
  /** Whether this end has closed it. */
  readonly closedLocally?: boolean;
  /** What handlers get as `context.peer`. */
  readonly peer: unknown;
  /** Turns the key that a caller chose into one that no other user can have. */
  scopeKey?(key: string): string;
  /** Resolves when `authorize` has answered for all of the peer's topics. Nothing if it has. */
  whenAuthorized?(): Promise<void> | undefined;
  /** Stays the same for as long as the peer is the same user or, without users, has the same login. Nothing for a guest. */
  whoIs?(): unknown;
  /** Gets events, and notifications for which there is no method. It must not throw. */
  onEvent?(name: string, data: unknown): void;
}

export function duplicate(name: string): Error {
  return codedError('FLEETWS_ERR_RPC_DUPLICATE', `"${name}" is defined already`);
}

export function checkProtected(value: unknown): void {
  checkOption('protected', 'a boolean', value === undefined || typeof value === 'boolean');
}

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as PromiseLike<unknown> | undefined)?.then === 'function';
}

export function isReserved(name: string): boolean {
  return name.startsWith('rpc.') || name === BUILT_IN.listMethods;
}

export class HandlerTable extends Map<string, Handler> {
  /** Adds a handler of the application's. */
  register(name: string, run: Handler['run'], options: MethodOptions<unknown> = {}): void {
    const { params } = options;
    checkName(name);
    checkOption('name', 'one that is not reserved, as "rpc.*" is', !isReserved(name));
    checkFunction('handler', run);
    checkProtected(options.protected);
    const isSchema = typeof params?.['~standard']?.validate === 'function';
    checkOption('params', 'a Standard Schema validator', params === undefined || isSchema);
    if (this.has(name)) throw duplicate(name);
    this.set(name, {
      run,
      params,
      protected: options.protected,
      ordered: options.ordered === true,
    });
  }
}

function checkAccess(handler: Handler, endpoint: Endpoint): void {
  if (handler.protected && !endpoint.authenticated) throw fault('methodForbidden');
}

function outputOf(result: ValidationResult<unknown>): unknown {
  if (!result.issues) return result.value;
  const issues = result.issues.slice(0, MAX_ISSUES).map(({ message, path = [] }) => ({
    message,
    path: path.map((step) => (typeof step === 'object' ? step.key : step)),
  }));
  throw fault('invalidParams', issues);
}

/** Passes `params` to `proceed` if the handler's options allow, at once unless validation waits. */
export function admit(
  handler: Handler,
  endpoint: Endpoint,
  params: unknown,
  proceed: (params: unknown) => unknown,
): unknown {
  checkAccess(handler, endpoint);
  if (!handler.params) return proceed(params);
  const result = handler.params['~standard'].validate(params);
  if (!isThenable(result)) return proceed(outputOf(result));
  return result.then((settled) => {
    checkAccess(handler, endpoint);
    return proceed(outputOf(settled));
  });
}
