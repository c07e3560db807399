import { Rooms } from '../../util/rooms.js';
import { SendQueue } from '../send-queue.js';
import {
  isStorePacket,
  type Packet,
  readPacket,
  type SendPacket,
  type StoreRequest,
  toPacket,
} from './packets.js';
import { PrimaryStores } from './store.js';

/** One adapter, as the relay sees it. A slow one fills only its own queue. */
class Member {
  readonly queue: SendQueue;
  private overflowing = false;

  constructor(
    private readonly link: string,
    private readonly send: SendPacket,
    { limit, hearsOfEnd }: Extract<Packet, { op: 'open' }>,
  ) {
    const onEmpty = (): void => {
      if (this.overflowing && hearsOfEnd) {
        send(toPacket(link, { op: 'overflow', hasEnded: true }), () => {});
      }
      this.overflowing = false;
    };
    this.queue = new SendQueue(limit, () => true, onEmpty);
  }

  deliver(envelope: string): void {
    if (!this.queue.isFull) {
      const packet = toPacket(this.link, { op: 'deliver', envelope });
      this.queue.push(envelope.length, (done) => this.send(packet, done));
    } else if (!this.overflowing) {
      this.overflowing = true;
      this.send(toPacket(this.link, { op: 'overflow' }), () => {});
    }
  }
}

/** The relay's end of the way to one process. */
export class RelayPort {
  private readonly members = new Map<string, Member>();

  /** All ports of a relay share `channels` and `stores`. */
  constructor(
    private readonly channels: Rooms<Member>,
    private readonly stores: PrimaryStores,
    private readonly send: SendPacket,
  ) {}

  receive(message: unknown): void {
    if (isStorePacket<StoreRequest>(message)) return void this.stores.answer(message, this.send);
    const packet = readPacket(message);
    if (packet instanceof Error) process.emitWarning(packet);
    else if (packet) this.handle(packet);
  }

  close(): void {
    for (const link of this.members.keys()) this.remove(link);
  }

  private handle(packet: Packet): void {
    const { link } = packet;
    const member = this.members.get(link);
    if (!member) {
      if (packet.op === 'open') this.members.set(link, new Member(link, this.send, packet));
    } else if (packet.op === 'publish') {
      for (const other of this.channels.membersOfAny(packet.channels)) {
        if (other !== member) other.deliver(packet.envelope);
      }
    } else if (packet.op === 'subscribe' || packet.op === 'unsubscribe') {
      const { op, confirm } = packet;
      const change = op === 'subscribe' ? 'join' : 'leave';
      for (const channel of packet.channels) this.channels[change](member, channel);
      if (confirm) this.send(toPacket(link, { op, channels: [], confirm }), () => {});
    } else if (packet.op === 'close') {
      this.remove(link);
    }
  }

  private remove(link: string): void {
    const member = this.members.get(link) as Member;
    this.members.delete(link);
    this.channels.leaveAll(member);
    member.queue.clear();
  }
}

/** The broker in the primary. It passes each envelope once to every other adapter that wants it. */
export class Relay {
  /** For copies of the package, which may share the relay of an earlier release. */
  readonly erases: boolean | undefined = true;
  private readonly channels = new Rooms<Member>(undefined);
  private readonly stores = new PrimaryStores((channel, envelope) => {
    for (const member of this.channels.membersOf(channel)) member.deliver(envelope);
  });

  connect(send: SendPacket): RelayPort {
    return new RelayPort(this.channels, this.stores, send);
  }
}
