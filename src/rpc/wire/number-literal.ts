const PARTS = /^(-?)(\d+)(?:\.(\d+))?(?:e([-+]?\d+))?$/i;

/** One spelling for all the JSON numbers of the same exact value. */
function normalize(source: string): string | undefined {
  const parts = PARTS.exec(source);
  if (!parts) return undefined;
  const [, sign, whole, fraction = '', exponent = '0'] = parts;
  const digits = whole + fraction;
  const start = digits.search(/[1-9]/);
  if (start < 0) return '0';
  let end = digits.length;
  while (digits[end - 1] === '0') end--;
  return `${sign}${digits.slice(start, end)}e${Number(exponent) + whole.length - end}`;
}

/** A JSON number as it was written, for an id that JavaScript would round or spell differently. */
export class NumberLiteral {
  /** What finds it in a table: the plain number if that loses nothing, or else a string. */
  readonly key: number | string;

  constructor(readonly source: string) {
    const value = Number(source);
    const exact = normalize(source);
    // The prefix sets it apart from an id that is a string of the same digits.
    this.key = exact === normalize(`${value}`) ? value : `\0${exact}`;
  }
}

/** What an id is kept under in a table. */
export function keyOf(id: unknown): unknown {
  return id instanceof NumberLiteral ? id.key : id;
}
