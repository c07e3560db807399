import {
  type ExtensionOffers,
  type ExtensionParams,
  formatExtension,
  isToken,
} from '../../protocol/header-lists.js';
import { payloadLimitOf } from '../../protocol/limits.js';
import type { SocketOptions } from '../options.js';
import {
  type ClientSession,
  type Extension,
  type ExtensionParameters,
  extensionError,
  reservedBitsOf,
} from './extension.js';
import { closeSessions, ExtensionPipeline, type Stage } from './pipeline.js';

/** Parameters as plug-ins expect them: numbers as numbers, and arrays only for repeated names. */
function toParameters(params: ExtensionParams): ExtensionParameters {
  const entries = Object.entries(params).map(([key, texts]) => {
    const values = texts.map((text) => (/^-?(0|[1-9]\d*)(\.\d+)?$/.test(`${text}`) ? +text : text));
    return [key, values.length === 1 ? values[0] : values];
  });
  return Object.fromEntries(entries);
}

function toHeaderEntry(name: string, parameters: ExtensionParameters): string {
  const words = Object.entries(parameters).flat(2);
  if (words.every((word) => isToken(`${word}`))) return formatExtension(name, parameters);
  throw new TypeError('Its parameters must be tokens');
}

/** Runs a plug-in's part of the handshake. If that throws, the sessions so far are closed. */
function attempt<Result>({ name }: Extension, stages: Stage[], action: () => Result): Result {
  try {
    return action();
  } catch (error) {
    closeSessions(stages.splice(0));
    throw extensionError(name, error);
  }
}

/**
 * The plug-ins that a server agrees to, in its own order, and their entries for the response header.
 * Throws if a plug-in does.
 */
export function answerPlugins(
  offers: ExtensionOffers,
  options: SocketOptions,
): [pipeline: ExtensionPipeline | undefined, entries: string[]] {
  const limits = { maxLength: payloadLimitOf(options.maxPayload) };
  const stages: Stage[] = [];
  const entries: string[] = [];
  let taken = 0;
  for (const extension of options.extensions ?? []) {
    const { name } = extension;
    if (!offers[name] || reservedBitsOf(extension) & taken) continue;
    attempt(extension, stages, () => {
      const session = extension.createServerSession(offers[name].map(toParameters), limits);
      if (!session) return;
      stages.push({ extension, session });
      entries.push(toHeaderEntry(name, session.generateResponse()));
      taken |= reservedBitsOf(extension);
    });
  }
  return [stages.length > 0 ? new ExtensionPipeline(stages) : undefined, entries];
}

/** What a client's plug-ins offer. Their sessions last until `accept` or `close`. */
export class PluginOffer {
  /** For the request header. */
  readonly entries: string[] = [];
  private readonly stages: (Stage & { readonly session: ClientSession })[] = [];

  /** Throws if a plug-in does. */
  constructor(options: SocketOptions) {
    const limits = { maxLength: payloadLimitOf(options.maxPayload) };
    for (const extension of options.extensions ?? []) {
      attempt(extension, this.stages, () => {
        const session = extension.createClientSession(limits);
        if (!session) return;
        this.stages.push({ extension, session });
        for (const offer of [session.generateOffer() ?? []].flat())
          this.entries.push(toHeaderEntry(extension.name, offer));
      });
    }
  }

  has(name: string): boolean {
    return this.entries.some((entry) => entry.split(';', 1)[0] === name);
  }

  /** Activates the plug-ins that the server chose, in its order. Throws if that cannot be done. */
  accept(answers: ExtensionOffers): ExtensionPipeline | undefined {
    const chosen: Stage[] = [];
    let taken = 0;
    for (const [name, [answer, ...surplus]] of Object.entries(answers)) {
      const stage = this.stages.find(({ extension }) => extension.name === name);
      if (!stage) continue;
      const bits = reservedBitsOf(stage.extension);
      attempt(stage.extension, this.stages, () => {
        if (surplus.length > 0) throw new Error('The server answered it twice');
        if (bits & taken) throw new Error('The server gave its reserved bits to another as well');
        if (stage.session.activate(toParameters(answer)) !== true) {
          throw new Error("It does not accept the server's parameters");
        }
      });
      taken |= bits;
      chosen.push(stage);
    }
    closeSessions(this.stages.splice(0).filter((stage) => !chosen.includes(stage)));
    return chosen.length > 0 ? new ExtensionPipeline(chosen) : undefined;
  }

  close(): void {
    closeSessions(this.stages.splice(0));
  }
}
