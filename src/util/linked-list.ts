/** A member of one list at a time. Only the list uses these fields. */
export interface Linked<T> {
  previous: T | undefined;
  next: T | undefined;
}

/**
 * A set in the order of insertion, for members that come and go quickly. A `Set` takes more memory,
 * and keeps members that it has lost from being collected while they are young, and cheap to collect.
 */
export class LinkedList<T extends Linked<T>> {
  size = 0;
  first: T | undefined;
  private last: T | undefined;

  add(member: T): void {
    member.previous = this.last;
    if (this.last) this.last.next = member;
    else this.first = member;
    this.last = member;
    this.size++;
  }

  delete(member: T): void {
    const { previous, next } = member;
    if (previous === undefined && this.first !== member) return;
    if (previous) previous.next = next;
    else this.first = next;
    if (next) next.previous = previous;
    else this.last = previous;
    member.previous = member.next = undefined;
    this.size--;
  }

  /** A snapshot. */
  toArray(): T[] {
    const members: T[] = [];
    for (let member = this.first; member; member = member.next) members.push(member);
    return members;
  }
}
