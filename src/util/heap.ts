/** A binary heap whose items can change or leave. Each keeps its index as `rank`, or -1. */
export class Heap<Item extends { rank: number }> {
  private readonly heap: Item[] = [];

  constructor(private readonly goesBefore: (one: Item, other: Item) => boolean) {}

  get first(): Item {
    return this.heap[0];
  }

  add(item: Item): void {
    this.put(item, this.heap.length);
    this.update(item);
  }

  delete(item: Item): void {
    if (item.rank < 0) return;
    const last = this.heap.pop() as Item;
    if (last !== item) this.put(last, item.rank);
    item.rank = -1;
    this.update(last);
  }

  /** Moves an item that has changed to its place. */
  update(item: Item): void {
    const { heap, goesBefore } = this;
    let at = item.rank;
    if (at < 0) return;
    while (at > 0 && goesBefore(item, heap[(at - 1) >> 1])) {
      this.put(heap[(at - 1) >> 1], at);
      at = (at - 1) >> 1;
    }
    for (let child = 2 * at + 1; child < heap.length; child = 2 * at + 1) {
      if (child + 1 < heap.length && goesBefore(heap[child + 1], heap[child])) child++;
      if (!goesBefore(heap[child], item)) break;
      this.put(heap[child], at);
      at = child;
    }
    this.put(item, at);
  }

  private put(item: Item, rank: number): void {
    this.heap[rank] = item;
    item.rank = rank;
  }
}
