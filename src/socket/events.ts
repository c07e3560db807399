// As in `ws` and in browsers, the fields of these events are enumerable, read-only accessors.

const kType = Symbol('type');
const kTarget = Symbol('target');
const kDetail = Symbol('detail');

export class Event<Target, Detail = undefined> {
  declare private readonly [kType]: string;
  declare private readonly [kTarget]: Target;
  declare protected readonly [kDetail]: Detail;

  constructor(type: string, target: Target, detail: Detail) {
    this[kType] = type;
    this[kTarget] = target;
    this[kDetail] = detail;
  }

  get target(): Target {
    return this[kTarget];
  }

  get type(): string {
    return this[kType];
  }
}

export class MessageEvent<Target> extends Event<Target, unknown> {
  get data(): unknown {
    return this[kDetail];
  }
}

export class CloseEvent<Target> extends Event<
  Target,
  { code: number; reason: string; wasClean: boolean }
> {
  get code(): number {
    return this[kDetail].code;
  }

  get reason(): string {
    return this[kDetail].reason;
  }

  get wasClean(): boolean {
    return this[kDetail].wasClean;
  }
}

export class ErrorEvent<Target> extends Event<Target, Error> {
  get error(): Error {
    return this[kDetail];
  }

  get message(): string {
    return this[kDetail].message ?? '';
  }
}

for (const { prototype } of [Event, MessageEvent, CloseEvent, ErrorEvent]) {
  for (const name of Object.getOwnPropertyNames(prototype)) {
    Object.defineProperty(prototype, name, { enumerable: name !== 'constructor' });
  }
}
