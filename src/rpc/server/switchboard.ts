import { inspect } from 'node:util';
import { Leftovers } from '../peer/dispatcher.js';
import { CloseCode, type SessionSettings } from '../peer/session.js';
import { Connection } from './connection.js';
import { emitSafely } from './emit.js';
import type { Arrival, Entrance } from './entrance.js';
import type { Space } from './space.js';

/** What the namespaces of one RpcServer share. It leads each new link to those that it is for. */
export class Switchboard {
  readonly spaces = new Map<string, Space>();
  readonly connections = new Set<Connection>();
  readonly leftovers = new Leftovers();
  readonly entrances: Entrance[] = [];
  /** Where the root namespace is, without a slash at the end. */
  readonly path: string;
  #root: Space | undefined;

  constructor(
    readonly settings: SessionSettings,
    path: string,
  ) {
    this.path = path.replace(/\/$/, '');
  }

  addEntrance(entrance: Entrance): void {
    this.entrances.push(entrance);
    entrance.open((arrival) => this.#accept(arrival));
  }

  addSpace(space: Space): void {
    this.#root ??= space;
    this.spaces.set(space.name, space);
    if (space.channel === undefined) return;
    const members = [...this.connections].flatMap((connection) => connection.enter([space]));
    // Whoever is making the channel has yet to add its listeners.
    process.nextTick(() => {
      for (const member of members) member.announce();
    });
  }

  isOpen(space: Space): boolean {
    return this.spaces.get(space.name) === space;
  }

  /** With the root, everything closes. */
  closeSpace(space: Space): void {
    if (!this.isOpen(space)) return;
    this.spaces.delete(space.name);
    space.onClose();
    for (const member of space.members) member.close(CloseCode.GoingAway, 'Namespace closed');
    if (space !== this.#root) return;
    for (const entrance of this.entrances) entrance.close();
    for (const other of this.spaces.values()) this.closeSpace(other);
  }

  report(error: unknown, peer: unknown, name: string | undefined): void {
    if (this.#root && emitSafely(this.#root.face, 'handlerError', error, { peer, name })) return;
    process.emitWarning(name === undefined ? 'RPC failed' : `The handler of "${name}" failed`, {
      code: 'FLEETWS_ERR_RPC_HANDLER',
      detail: inspect(error),
    });
  }

  #accept({ link, name, request, identity }: Arrival): void {
    const spaces = this.#spacesAt(name);
    if (spaces.length === 0) return void link.close(CloseCode.PolicyViolation, 'Unknown namespace');
    const connection = new Connection(this, link, identity);
    this.connections.add(connection);
    for (const member of connection.enter(spaces)) member.announce(request);
  }

  #spacesAt(name: string | undefined): Space[] {
    if (this.settings.dialect.channels) return [...this.spaces.values()];
    const space = name === undefined ? undefined : this.spaces.get(name);
    return space ? [space] : [];
  }
}
