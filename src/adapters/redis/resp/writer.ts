import type { Writable } from 'node:stream';
import { setImmediate } from '../../../util/real-timers.js';

export type RedisCommand = readonly [name: string, ...args: (string | number | Buffer)[]];

const SLAB_SIZE = 64 * 1024;
/** Anything larger is written as it is. */
const MAX_COPIED = SLAB_SIZE / 4;
const MAX_BYTES_PER_CHARACTER = 3;

const unflushed = new Set<CommandWriter>();
let isExiting = false;

function flushAll(): void {
  for (const writer of unflushed) writer.flush();
}

// What was published just before `process.exit()` still gets out.
process.once('exit', () => {
  isExiting = true;
  flushAll();
});

/** Encodes commands in RESP2, and writes those of one turn together. */
export class CommandWriter {
  private slab = Buffer.allocUnsafeSlow(SLAB_SIZE);
  /** What the slab holds for the next write. */
  private start = 0;
  private end = 0;
  /** Follows that. Text is gathered first, since each copy into the slab is a call into Node. */
  private text = '';

  constructor(private readonly stream: Writable) {}

  write(command: RedisCommand): void {
    this.text += `*${command.length}\r\n`;
    for (const part of command) {
      if (typeof part === 'object') {
        this.text += `$${part.length}\r\n`;
        this.addText();
        this.addBytes(part);
        this.text = '\r\n';
      } else {
        const text = `${part}`;
        this.text += `$${Buffer.byteLength(text)}\r\n${text}\r\n`;
      }
    }
    if (isExiting || this.text.length > SLAB_SIZE) return void this.flush();
    if (unflushed.size === 0) setImmediate(flushAll);
    unflushed.add(this);
  }

  flush(): void {
    unflushed.delete(this);
    this.addText();
    this.writeSlab();
  }

  private addText(): void {
    const { text } = this;
    this.text = '';
    if (this.makeRoom(text.length * MAX_BYTES_PER_CHARACTER)) {
      this.end += this.slab.write(text, this.end);
    } else this.send(Buffer.from(text));
  }

  private addBytes(bytes: Buffer): void {
    if (!this.makeRoom(bytes.length)) return void this.send(bytes);
    this.slab.set(bytes, this.end);
    this.end += bytes.length;
  }

  /** If it returns false, the slab has been written, and the bytes are to follow by themselves. */
  private makeRoom(size: number): boolean {
    if (size <= SLAB_SIZE - this.end) return true;
    this.writeSlab();
    if (size > MAX_COPIED) return false;
    this.slab = Buffer.allocUnsafeSlow(SLAB_SIZE);
    this.start = this.end = 0;
    return true;
  }

  private writeSlab(): void {
    if (this.end > this.start) this.send(this.slab.subarray(this.start, this.end));
    this.start = this.end;
  }

  private send(bytes: Buffer): void {
    if (this.stream.writable) this.stream.write(bytes);
  }
}
