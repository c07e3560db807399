const SLAB_SIZE = 16 * 1024;
const MAX_SHARED = SLAB_SIZE / 8;

/**
 * Memory for one publisher's envelopes, which may wait for long. Their neighbours here wait with
 * them, whereas in Node's pool each would pin memory that is of no use any more.
 */
export class Slabs {
  private slab = Buffer.alloc(0);
  private used = 0;

  allocate(size: number): Buffer {
    if (size > MAX_SHARED) return Buffer.allocUnsafeSlow(size);
    if (this.used + size > this.slab.length) {
      this.slab = Buffer.allocUnsafeSlow(SLAB_SIZE);
      this.used = 0;
    }
    this.used += size;
    return this.slab.subarray(this.used - size, this.used);
  }
}
