import { BufferView, EMPTY } from '../../util/bytes.js';

/** The last bytes that went through one direction of a connection. It grows only with traffic. */
export class SlidingWindow {
  private bytes: Buffer = EMPTY;
  private memory: ArrayBufferLike = EMPTY.buffer;
  private used = 0;
  /** How many bytes have ever been appended. */
  total = 0;

  constructor(readonly size: number) {}

  get length(): number {
    return Math.min(this.used, this.size);
  }

  /** Up to `size` of the latest bytes. The view is valid until the next `append`. */
  latest(size: number = this.size): Buffer {
    const length = Math.min(size, this.size, this.used);
    return new BufferView(this.memory, this.used - length, length);
  }

  append(input: Uint8Array): void {
    const fresh = input.length > this.size ? input.subarray(-this.size) : input;
    if (this.used + fresh.length > this.bytes.length) {
      const kept = this.latest(this.size - fresh.length);
      // A quarter more than the window, so that most messages need no slide.
      const capacity = Math.min(2 * (kept.length + fresh.length), this.size * 1.25);
      if (capacity > this.bytes.length) {
        this.memory = Buffer.allocUnsafeSlow(capacity).buffer;
        this.bytes = new BufferView(this.memory);
      }
      this.bytes.set(kept);
      this.used = kept.length;
    }
    this.bytes.set(fresh, this.used);
    this.used += fresh.length;
    this.total += input.length;
  }

  clear(): void {
    this.used = 0;
  }
}
