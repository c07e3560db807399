/** Redis has refused a command, on a connection that goes on. */
export class ReplyError extends Error {}

/** A Cluster's node has run nothing, and it or another will do so later. */
export function isRedirection({ message }: ReplyError): boolean {
  return /^(MOVED|ASK|TRYAGAIN|CLUSTERDOWN) /.test(message);
}

const enum Mark {
  Status = 0x2b,
  Error = 0x2d,
  Integer = 0x3a,
  Bulk = 0x24,
  Array = 0x2a,
}

const CR = 0x0d;
const MINUS = 0x2d;
const ZERO = 0x30;
const CRLF_SIZE = 2;

/** Redis's longest lines are errors that quote a command, and it cuts those far shorter. */
const MAX_LINE = 64 * 1024;

function parseInteger(bytes: Buffer, start: number, end: number): number {
  if (bytes[start] === MINUS) return -parseInteger(bytes, start + 1, end);
  let value = 0;
  for (let at = start; at < end; at++) {
    const digit = bytes[at] - ZERO;
    if (digit < 0 || digit > 9) throw new Error('it sent a malformed number');
    value = value * 10 + digit;
  }
  return value;
}

/** Turns the bytes of RESP2 into replies, however they are cut. */
export class ReplyReader {
  /** Whether bulk strings are views of the input, instead of text. */
  isBinary = false;
  /** The start of an element, and the size at which it is worth another look. */
  private held: Buffer[] = [];
  private heldSize = 0;
  private neededSize = 0;
  /** The unfinished arrays, outermost first. */
  private readonly arrays: { items: unknown[]; length: number }[] = [];

  constructor(private readonly onReply: (reply: unknown) => void) {}

  /** Throws if the bytes are not RESP2. */
  read(chunk: Buffer): void {
    let bytes = chunk;
    if (this.heldSize > 0) {
      this.held.push(chunk);
      this.heldSize += chunk.length;
      if (this.heldSize < this.neededSize) return;
      bytes = Buffer.concat(this.held);
      this.held = [];
      this.heldSize = 0;
    }
    for (let at = 0; at < bytes.length; ) at = this.readElement(bytes, at);
  }

  /** Returns where the next one starts. */
  private readElement(bytes: Buffer, start: number): number {
    let end = start + 1;
    while (end < bytes.length && bytes[end] !== CR) end++;
    if (end - start > MAX_LINE) throw new Error('it sent an endless line');
    const next = end + CRLF_SIZE;
    if (next > bytes.length) return this.hold(bytes, start, bytes.length + 1);

    const mark = bytes[start];
    if (mark === Mark.Bulk || mark === Mark.Array) {
      const length = parseInteger(bytes, start + 1, end);
      if (length < 0) this.add(null);
      else if (mark === Mark.Bulk) return this.readBulk(bytes, start, next, next + length);
      else if (length === 0) this.add([]);
      else this.arrays.push({ items: [], length });
    } else if (mark === Mark.Integer) this.add(parseInteger(bytes, start + 1, end));
    else if (mark === Mark.Status) this.add(bytes.toString('utf8', start + 1, end));
    else if (mark === Mark.Error) this.add(new ReplyError(bytes.toString('utf8', start + 1, end)));
    else throw new Error('it does not speak RESP2');
    return next;
  }

  private readBulk(bytes: Buffer, start: number, from: number, to: number): number {
    if (to + CRLF_SIZE > bytes.length) return this.hold(bytes, start, to + CRLF_SIZE);
    this.add(this.isBinary ? bytes.subarray(from, to) : bytes.toString('utf8', from, to));
    return to + CRLF_SIZE;
  }

  private hold(bytes: Buffer, start: number, neededEnd: number): number {
    this.held.push(bytes.subarray(start));
    this.heldSize = bytes.length - start;
    this.neededSize = neededEnd - start;
    return bytes.length;
  }

  private add(value: unknown): void {
    const array = this.arrays.at(-1);
    if (!array) this.onReply(value);
    else if (array.items.push(value) === array.length) {
      this.arrays.pop();
      this.add(array.items);
    }
  }
}
