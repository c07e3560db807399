// Topics are kept in the primary. Their events travel on the relay's channels, and their commands here.
import { formatEvent } from '../../store/format.js';
import { MemoryStore } from '../../store/memory-store.js';
import {
  type Command,
  isLargeRead,
  MAX_LARGE_READS,
  type ResultOf,
  type Store,
} from '../../store/store.js';
import { Semaphore } from '../../util/semaphore.js';
import { AdapterFault, adapterError } from '../faults.js';
import { topicChannel } from '../options.js';
import { answerFirstRelease, askFirstRelease } from './first-release.js';
import { type SendPacket, STORE_COMMAND, type StoreReply, type StoreRequest } from './packets.js';

/** A packet is one string, of which V8 allows 512 MiB. JSON's escapes may double a payload on the way. */
const MAX_MESSAGE_BYTES = 250 * 1024 * 1024;

/** The primary's stores: one for each adapter `name`. */
export class PrimaryStores {
  private readonly stores = new Map<string, MemoryStore>();

  /** `publish` gets what the relay carries: base64. */
  constructor(private readonly publish: (channel: string, envelope: string) => void) {}

  async answer(request: StoreRequest, send: SendPacket): Promise<void> {
    const { link, id, prefix, command, knowsErased } = request;
    const reply = { cmd: STORE_COMMAND, link, id } as const;
    try {
      const store = this.storeOf(prefix);
      const result = await (knowsErased
        ? store.execute(command)
        : answerFirstRelease(store, command));
      send({ ...reply, result }, () => {});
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
  readonly maxMessageBytes: number = MAX_MESSAGE_BYTES;
  private readonly largeReads = new Semaphore(MAX_LARGE_READS);
  private readonly unanswered = new Map<number, (reply: Partial<StoreReply>) => void>();
  private lastId = 0;
  /** Why no answer can come any more. */
  private failure: string | undefined;

  constructor(
    private readonly send: SendPacket,
    private readonly link: string,
    private readonly prefix: string,
    private readonly primaryErases: boolean,
  ) {}

  async execute<Given extends Command>(given: Given): Promise<ResultOf<Given>> {
    const command = this.primaryErases ? given : askFirstRelease(given);
    return isLargeRead(command) ? this.largeReads.run(() => this.ask(command)) : this.ask(command);
  }

  receive(reply: StoreReply): void {
    this.unanswered.get(reply.id)?.(reply);
  }

  /** Fails what is unanswered, and all that follows. */
  failAll(reason: string): void {
    this.failure = reason;
    for (const settle of this.unanswered.values()) settle({ error: reason });
  }

  private ask<Given extends Command>(command: Given): Promise<ResultOf<Given>> {
    const { link, prefix, failure } = this;
    const id = ++this.lastId;
    return new Promise((resolve, reject) => {
      const settle = ({ result, error }: Partial<StoreReply>): void => {
        this.unanswered.delete(id);
        if (error === undefined) return void resolve(result as ResultOf<Given>);
        const text = `The cluster's primary did not serve a topic: ${error}`;
        reject(adapterError(AdapterFault.Unavailable, text));
      };
      if (failure) return settle({ error: failure });
      this.send({ cmd: STORE_COMMAND, link, id, prefix, command, knowsErased: true }, (error) => {
        if (error) settle({ error: error.message });
      });
      // Not before, since sending throws for a command that is too large.
      this.unanswered.set(id, settle);
    });
  }
}
