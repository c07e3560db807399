import { randomUUID } from 'node:crypto';
import { MAX_PLAYERS, World } from './world.mjs';

/** For how many milliseconds a seat waits for its player. */
const SEAT_TIME = Number(process.env.SEAT_TIME || 30_000);

/** A world and its seats. `onEmpty` is called when the last seat has expired. */
export class Match {
  world = new World();
  #seats = new Map();
  #onEmpty;

  constructor(onEmpty) {
    this.#onEmpty = onEmpty;
  }

  /** The seat that has this token, or else a new one if there is room. */
  take(token) {
    let seat = this.#seats.get(token);
    if (!seat && this.#seats.size < MAX_PLAYERS) {
      seat = { token: randomUUID(), comet: this.world.add() };
      this.#seats.set(seat.token, seat);
    }
    clearTimeout(seat?.expiry);
    return seat;
  }

  vacate(seat) {
    seat.socket = undefined;
    this.world.steer(seat.comet, { x: 0, y: 0 });
    seat.expiry = setTimeout(() => {
      this.#seats.delete(seat.token);
      this.world.remove(seat.comet);
      if (this.#seats.size === 0) this.#onEmpty();
    }, SEAT_TIME);
  }
}
