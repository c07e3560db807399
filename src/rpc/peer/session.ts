import { closedError, FAULTS, fault, type RpcError, unsupported } from '../errors.js';
import type { Settings } from '../options.js';
import type { SideStream } from '../streams/side-stream.js';
import { StreamTable } from '../streams/table.js';
import { BUILT_IN, type Channel, type Inbound, type Reply } from '../wire/dialect.js';
import type { Link, Wire } from '../wire/link.js';
import { keyOf } from '../wire/number-literal.js';
import type { Errand, Route } from './caller.js';
import { type Batch, Dispatcher, type Leftovers } from './dispatcher.js';
import type { Endpoint } from './handlers.js';
import { InboundQueue } from './inbound-queue.js';
import type { Ticket } from './ticket.js';

export const enum CloseCode {
  Normal = 1000,
  GoingAway = 1001,
  PolicyViolation = 1008,
}

/** The server or client that a session works for. None of these may throw. */
export interface SessionOwner {
  readonly leftovers: Leftovers;
  endpointOf(channel: Channel): Endpoint | undefined;
  /** An exception that the peer is not told about, with the method or stream if it has one. */
  report(error: unknown, peer: unknown, name: string | undefined): void;
  /** The peer could not read a message, and so could not say which. */
  onComplaint?(error: RpcError): void;
  onEnd(): void;
}

/** What a server or client brings to each of its sessions. */
export interface SessionSettings extends Settings {
  /** Gives a side stream the form that the application knows. */
  wrapStream(stream: SideStream): unknown;
}

function isDeeperThan(limit: number, value: unknown): boolean {
  if (typeof value !== 'object' || value === null || ArrayBuffer.isView(value)) return false;
  if (limit === 0) return true;
  for (const item of Array.isArray(value) ? value : Object.values(value)) {
    if (isDeeperThan(limit - 1, item)) return true;
  }
  return false;
}

/** One connection, and the same at both of its ends: calls in, calls out, and streams. */
export class Session implements Route {
  /** Set when the session has ended. */
  error: Error | undefined;
  /** Set when this end has closed it, also after the peer has left. */
  dismissed = false;
  /** Whether the link has asked for a wait. Only streams heed that. */
  congested = false;
  readonly #dispatcher = new Dispatcher(this);
  readonly inbound: InboundQueue = new InboundQueue(this, this.#dispatcher);
  readonly #pending = new Map<unknown, { ticket: Ticket; channel: Channel }>();
  #streams: StreamTable | undefined;
  /** What has been sent within `batch`. */
  #gathered: Wire[] | undefined;
  /** The size of the answers since the link was last drained. */
  #answered = 0;

  constructor(
    readonly link: Link,
    readonly settings: SessionSettings,
    readonly owner: SessionOwner,
    readonly ids: { last: number } = { last: 0 },
  ) {
    link.start(this.inbound);
  }

  get streams(): StreamTable {
    this.#streams ??= new StreamTable(this);
    return this.#streams;
  }

  dispatch(errand: Errand): void {
    if (this.error) throw this.error;
    errand.run(this);
  }

  /** Sends a call, and settles the ticket with its reply. */
  request(id: number, channel: Channel, data: Wire, ticket: Ticket): void {
    this.#pending.set(id, { ticket, channel });
    ticket.withdraw = () => {
      this.#pending.delete(id);
      this.askToCancel(id, channel);
    };
    this.post(data);
  }

  /** Tells the peer that a call is no longer wanted. It is still answered. */
  askToCancel(id: number, channel: Channel): void {
    const name = BUILT_IN.cancel;
    let data: Wire;
    try {
      data = this.settings.dialect.encode({
        kind: 'call',
        id: undefined,
        channel,
        name,
        params: [id],
      });
    } catch {
      // It is a courtesy, for which a dialect or a codec need have no room.
      return;
    }
    this.post(data);
  }

  /** Sends a call or notification, as part of the current batch if there is one. */
  post(data: Wire): void {
    if (this.#gathered) this.#gathered.push(data);
    else this.send(data);
  }

  batch<Result>(action: () => Result): Result {
    if (this.#gathered) return action();
    const gathered: Wire[] = [];
    this.#gathered = gathered;
    try {
      return action();
    } finally {
      this.#gathered = undefined;
      while (gathered.length > 0) this.send(this.join(gathered.splice(0, this.settings.maxBatch)));
    }
  }

  join(messages: Wire[]): Wire {
    const { dialect } = this.settings;
    if (!dialect.join) throw unsupported(dialect.name, 'batches');
    return dialect.join(messages);
  }

  send(data: Wire): void {
    if (!this.error && !this.link.send(data)) this.congested = true;
  }

  /** Sends what the peer has brought about, unless it leaves too much of that unread. */
  answer(data: Wire): void {
    if (this.congested) {
      // What the application sends of its own accord is not held against the peer.
      const limit = this.settings.maxUnreadReplies;
      if (this.#answered >= limit && this.link.bufferedAmount >= limit) {
        this.close(CloseCode.PolicyViolation, 'Too many unread replies');
      }
      this.#answered += data.length;
    }
    this.send(data);
  }

  close(code: number, reason: string): void {
    if (!this.error) this.link.close(code, reason);
    this.dismissed = true;
    this.onClose(reason);
  }

  /** Whether this end has closed the connection or the endpoint, so that no handler may start. */
  hasDismissed(endpoint: Endpoint | undefined): boolean {
    return this.dismissed || endpoint?.dismissed === true;
  }

  /** Ends the calls and streams of one channel, and leaves the connection open. */
  endChannel(channel: Channel, error: Error): void {
    this.#streams?.resetSome(error, (stream) => stream.channel === channel);
    this.#endCalls(error, (other) => other === channel);
  }

  /** Resets the streams that a channel's peer could open only because it was logged in. */
  endProtectedStreams(channel: Channel): void {
    this.#streams?.resetSome(
      fault('methodForbidden'),
      (stream) => stream.protected && stream.channel === channel,
    );
  }

  onDrain(): void {
    this.congested = false;
    this.#answered = 0;
    this.#streams?.onDrain();
  }

  /** Ends the session at once. Messages that still wait behind a reply are dropped. */
  onClose(reason: string): void {
    if (this.error) return;
    this.error = closedError('connection', reason);
    this.#streams?.loseAll(this.error);
    this.#endCalls(this.error, () => true);
    this.#dispatcher.onClose();
    this.owner.onEnd();
    this.inbound.flush();
  }

  /** Says whether the message has settled a call. */
  handle(message: Inbound, size: number, batch: Batch | undefined): boolean {
    const { maxDepth } = this.settings;
    switch (message.kind) {
      case 'call':
        if (!isDeeperThan(maxDepth, message.params)) this.#dispatcher.accept(message, size, batch);
        else if (message.id !== undefined) {
          this.#dispatcher.reject(message.id, fault('limit', 'maxDepth'), batch);
        }
        break;
      case 'event':
        if (isDeeperThan(maxDepth, message.params)) break;
        this.owner.endpointOf(message.channel)?.onEvent?.(message.name, message.params);
        break;
      case 'stream':
        this.#streams?.receive(message);
        break;
      case 'gap':
        this.streams.onGap(message);
        break;
      case 'invalid':
        this.#dispatcher.reject(message.id, message.error, batch);
        break;
      default:
        return this.#settle(message);
    }
    return false;
  }

  #settle(reply: Reply): boolean {
    const key = keyOf(reply.id);
    const ticket = this.#pending.get(key)?.ticket;
    const failed = reply.kind === 'failure';
    if (!ticket) {
      // The rpc-websockets server answers a notification that it does not know, such as a cancel.
      const isComplaint = failed && reply.error.code !== FAULTS.methodNotFound.code;
      if (isComplaint && reply.id === null) this.owner.onComplaint?.(reply.error);
      return false;
    }
    this.#pending.delete(key);
    if (isDeeperThan(this.settings.maxDepth, failed ? reply.error.data : reply.result)) {
      ticket.reject(fault('limit', 'maxDepth'));
    } else if (failed) ticket.reject(reply.error);
    else ticket.resolve(reply.result);
    return true;
  }

  #endCalls(error: Error, matches: (channel: Channel) => boolean): void {
    for (const [id, { ticket, channel }] of this.#pending) {
      if (!matches(channel)) continue;
      this.#pending.delete(id);
      ticket.reject(error);
    }
    this.#dispatcher.abort(error, matches);
  }
}
