import type { Retention, Store } from '../../store/store.js';
import { performance } from '../../util/real-timers.js';
import {
  type Declaration,
  historyMismatch,
  isSameSubject,
  readDeclarations,
  warnOfMismatch,
} from './declarations.js';

/** For how long an answer is used. */
const LIFETIME = 10_000;

function describe({ path, namespace = '/' }: Declaration): string {
  return `the path "${path || '/'}"${namespace === '/' ? '' : ` and the namespace "${namespace}"`}`;
}

function notDeclared(own: Declaration, all: Declaration[]): string {
  const subject = own.kind === undefined ? '"userId"' : `the topic "${own.kind}"`;
  const other = all.find(({ kind }) => kind === own.kind);
  const hint = other ? `One has it at ${describe(other)}` : 'Check the "name" of the adapter';
  return `No server that runs has declared ${subject} at ${describe(own)}, so messages may reach nobody. ${hint}`;
}

/** Compares what a publisher was told with what the servers have declared. */
export class AgreementCheck {
  /** For the publisher's writes: its own, but no less than any server's. */
  readonly retention: Retention | undefined;
  #answer: Promise<void> | undefined;
  #expiresAt = 0;
  #hasWarned = false;

  constructor(
    private readonly store: Store,
    private readonly own: Declaration,
  ) {
    this.retention = own.history && { ...own.history };
  }

  /** Resolves when `retention` is up to date. Its rejection need not be handled. */
  run(): Promise<void> {
    if (this.#answer && performance.now() < this.#expiresAt) return this.#answer;
    this.#expiresAt = Number.POSITIVE_INFINITY;
    this.#answer = readDeclarations(this.store).then((all) => this.#compare(all));
    this.#answer.catch(() => {
      this.#expiresAt = 0;
    });
    return this.#answer;
  }

  #compare(all: Declaration[]): void {
    const { own, retention } = this;
    const same = all.filter((other) => isSameSubject(own, other));
    const histories = [own, ...same].flatMap(({ history }) => history ?? []);
    const most = (limit: keyof Retention): number => Math.max(...histories.map((it) => it[limit]));
    // While no server runs, what they kept before still holds.
    if (retention && same.length > 0)
      Object.assign(retention, { size: most('size'), ttl: most('ttl'), bytes: most('bytes') });
    this.#expiresAt = performance.now() + LIFETIME;

    const problem = same.length === 0 ? notDeclared(own, all) : historyMismatch(own, same);
    if (problem && !this.#hasWarned) warnOfMismatch(problem);
    this.#hasWarned ||= problem !== undefined;
  }
}
