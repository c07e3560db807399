const NONE: ReadonlySet<never> = new Set();

/** Of an RpcServer's rooms. Servers that share an adapter must agree, so a new scheme needs a new number. */
export const RPC_ROOM_PREFIX = 'fleetws.rpc.1:';

export function isReservedRoom(room: string): boolean {
  return room.startsWith(RPC_ROOM_PREFIX);
}

export interface RoomListener {
  subscribe(room: string): void;
  unsubscribe(room: string): void;
}

/** Who is in which room. A room exists only while it has members. */
export class Rooms<Member> {
  private readonly members = new Map<string, Set<Member>>();
  private readonly memberships = new Map<Member, Set<string>>();

  constructor(private readonly listener: RoomListener | undefined) {}

  get count(): number {
    return this.members.size;
  }

  get names(): Iterable<string> {
    return this.members.keys();
  }

  membersOf(room: string): ReadonlySet<Member> {
    return this.members.get(room) ?? NONE;
  }

  /** Everyone who is in at least one of `rooms`, once. */
  membersOfAny(rooms: readonly string[]): ReadonlySet<Member> {
    if (rooms.length === 1) return this.membersOf(rooms[0]);
    const union = new Set<Member>();
    for (const room of rooms) {
      for (const member of this.membersOf(room)) union.add(member);
    }
    return union;
  }

  roomsOf(member: Member): ReadonlySet<string> {
    return this.memberships.get(member) ?? NONE;
  }

  join(member: Member, room: string): void {
    addTo(this.memberships, member, room);
    if (addTo(this.members, room, member)) this.listener?.subscribe(room);
  }

  leave(member: Member, room: string): void {
    removeFrom(this.memberships, member, room);
    if (removeFrom(this.members, room, member)) this.listener?.unsubscribe(room);
  }

  leaveAll(member: Member): void {
    for (const room of this.roomsOf(member)) this.leave(member, room);
  }
}

/** True if `key` is new. */
function addTo<K, V>(sets: Map<K, Set<V>>, key: K, value: V): boolean {
  const set = sets.get(key);
  if (set) set.add(value);
  else sets.set(key, new Set([value]));
  return !set;
}

/** True if `key` is gone with it. */
function removeFrom<K, V>(sets: Map<K, Set<V>>, key: K, value: V): boolean {
  const set = sets.get(key);
  return Boolean(set?.delete(value) && set.size === 0 && sets.delete(key));
}
