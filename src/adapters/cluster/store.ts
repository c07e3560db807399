// Topics are kept in the primary. Their events travel on the relay's channels, and their commands here.
import { formatEvent } from '../../store/format.js';
import { MemoryStore } from '../../store/memory-store.js';
import type { Command, ResultOf, Store } from '../../store/store.js';
import { AdapterFault, adapterError } from '../faults.js';
import { topicChannel } from '../options.js';
import { type SendPacket, STORE_COMMAND, type StoreReply, type StoreRequest } from './packets.js';

/** The primary's stores: one for each adapter `name`. */
export class PrimaryStores {
  private readonly stores = new Map<string, MemoryStore>();

  /** `publish` gets what the relay carries: base64. */
  constructor(private readonly publish: (channel: string, envelope: string) => void) {}

  async answer({ link, id, prefix, command }: StoreRequest, send: SendPacket): Promise<void> {
    const reply = { cmd: STORE_COMMAND, link, id } as const;
    try {
      send({ ...reply, result: await this.storeOf(prefix).execute(command) }, () => {});
    } catch (error) {
      // A result can be too large for a message.
      send({ ...reply, error: `${error}` }, () => {});
    }
  }

  private storeOf(prefix: string): MemoryStore {
    const store =
      this.stores.get(prefix) ??
      new MemoryStore((event) => {
        const envelope = Buffer.from(formatEvent(event)).toString('base64');
        this.publish(topicChannel(prefix, event.topic), envelope);
      });
    this.stores.set(prefix, store);
    return store;
  }
}

/** An adapter's way to the primary's store. */
export class RemoteStore implements Store {
  private readonly unanswered = new Map<number, (reply: Partial<StoreReply>) => void>();
  private lastId = 0;

  constructor(
    private readonly send: SendPacket,
    private readonly link: string,
    private readonly prefix: string,
  ) {}

  execute<Given extends Command>(command: Given): Promise<ResultOf<Given>> {
    const { link, prefix } = this;
    const id = ++this.lastId;
    return new Promise((resolve, reject) => {
      this.unanswered.set(id, ({ result, error }) => {
        this.unanswered.delete(id);
        if (error === undefined) return resolve(result as ResultOf<Given>);
        const text = `The cluster's primary did not serve a topic: ${error}`;
        reject(adapterError(AdapterFault.Unavailable, text));
      });
      this.send({ cmd: STORE_COMMAND, link, id, prefix, command }, (error) => {
        if (error) this.unanswered.get(id)?.({ error: error.message });
      });
    });
  }

  receive(reply: StoreReply): void {
    this.unanswered.get(reply.id)?.(reply);
  }

  failAll(reason: string): void {
    for (const settle of this.unanswered.values()) settle({ error: reason });
  }
}
