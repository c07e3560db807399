import { isToken } from '../../protocol/header-lists.js';
import { invalidOption, withCode } from '../../util/errors.js';

type Value = string | number | true;

/** The parameters of one offer or answer. `true` is a bare name, and an array a repeated one. */
export type ExtensionParameters = Record<string, Value | Value[]>;

/** A whole message. The opcode is 1 for text and 2 for binary. */
export interface ExtensionMessage {
  rsv1: boolean;
  rsv2: boolean;
  rsv3: boolean;
  opcode: number;
  data: Buffer;
}

export type ExtensionCallback = (error: Error | null, message?: ExtensionMessage | null) => void;

export interface ExtensionSession {
  processIncomingMessage(message: ExtensionMessage, callback: ExtensionCallback): void;
  processOutgoingMessage(message: ExtensionMessage, callback: ExtensionCallback): void;
  close(): void;
}

export interface ClientSession extends ExtensionSession {
  generateOffer(): ExtensionParameters | ExtensionParameters[] | null | undefined;
  activate(parameters: ExtensionParameters): boolean;
}

export interface ServerSession extends ExtensionSession {
  generateResponse(): ExtensionParameters;
}

export interface SessionOptions {
  /** The socket's `maxPayload`. A session should not allocate more for one message. */
  readonly maxLength: number;
}

/** A plug-in with the interface of the `websocket-extensions` package. */
export interface Extension {
  readonly name: string;
  /** Must be `'permessage'`. */
  readonly type: string;
  readonly rsv1: boolean;
  readonly rsv2: boolean;
  readonly rsv3: boolean;
  createClientSession(options: SessionOptions): ClientSession | null | undefined;
  createServerSession(
    offers: ExtensionParameters[],
    options: SessionOptions,
  ): ServerSession | null | undefined;
}

/** The reserved bits that an extension claims or a message has, as they stand in a frame. */
export function reservedBitsOf({ rsv1, rsv2, rsv3 }: Extension | ExtensionMessage): number {
  return (rsv1 ? 0x40 : 0) | (rsv2 ? 0x20 : 0) | (rsv3 ? 0x10 : 0);
}

export function extensionError(name: string, cause: unknown): Error {
  const detail = cause instanceof Error ? `: ${cause.message}` : '';
  const error = new Error(`The extension "${name}" failed${detail}`, { cause });
  return withCode(error, 'FLEETWS_ERR_EXTENSION');
}

function isExtension(value: Partial<Extension> | undefined): boolean {
  return (
    typeof value?.name === 'string' &&
    isToken(value.name) &&
    value.type === 'permessage' &&
    [value.rsv1, value.rsv2, value.rsv3].every((bit) => typeof bit === 'boolean') &&
    typeof value.createClientSession === 'function' &&
    typeof value.createServerSession === 'function'
  );
}

export function checkExtensions(extensions: readonly Extension[] | undefined): void {
  if (extensions === undefined) return;
  if (!Array.isArray(extensions) || !extensions.every(isExtension)) {
    throw invalidOption('extensions', 'an array of websocket-extensions plug-ins', extensions);
  }
  const names = extensions.map(({ name }) => name);
  if (new Set(names).size < names.length) {
    throw invalidOption('extensions', 'plug-ins with different names', names);
  }
}
