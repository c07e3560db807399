import { ARENA_RADIUS, BOTS, ROUND_TICKS, radiusOf } from './public/protocol.mjs';

export const MAX_PLAYERS = 64;

// Distances are in arena units, and times in ticks.
const SPARKS = 24;
const SPARK_REACH = 8;
const THRUST = 0.42;
const DRAG = 0.95;
const BOT_EFFORT = 0.33;

const distance = (a, b) => Math.hypot(a.x - b.x, a.y - b.y);

function randomPoint() {
  const angle = Math.random() * 2 * Math.PI;
  const radius = Math.sqrt(Math.random()) * ARENA_RADIUS * 0.9;
  return { x: radius * Math.cos(angle), y: radius * Math.sin(angle) };
}

function move(comet) {
  const radius = radiusOf(comet);
  const thrust = THRUST * Math.sqrt(radiusOf({ score: 0 }) / radius);
  comet.vx = (comet.vx + comet.steering.x * thrust) * DRAG;
  comet.vy = (comet.vy + comet.steering.y * thrust) * DRAG;
  comet.x += comet.vx;
  comet.y += comet.vy;

  const fromCentre = Math.hypot(comet.x, comet.y);
  const limit = ARENA_RADIUS - radius;
  if (fromCentre <= limit) return;
  const [nx, ny] = [comet.x / fromCentre, comet.y / fromCentre];
  const outward = Math.max(comet.vx * nx + comet.vy * ny, 0);
  comet.x = nx * limit;
  comet.y = ny * limit;
  comet.vx -= 2 * outward * nx;
  comet.vy -= 2 * outward * ny;
}

/** An elastic collision, if the two touch. */
function bump(a, b) {
  const gap = distance(a, b);
  const overlap = radiusOf(a) + radiusOf(b) - gap;
  if (overlap <= 0 || gap === 0) return;
  const [nx, ny] = [(b.x - a.x) / gap, (b.y - a.y) / gap];
  const closing = Math.max((a.vx - b.vx) * nx + (a.vy - b.vy) * ny, 0);
  const shareOfB = radiusOf(a) ** 2 / (radiusOf(a) ** 2 + radiusOf(b) ** 2);
  const push = (comet, share) => {
    comet.x += nx * overlap * share;
    comet.y += ny * overlap * share;
    comet.vx += nx * 2 * closing * share;
    comet.vy += ny * 2 * closing * share;
  };
  push(a, shareOfB - 1);
  push(b, shareOfB);
}

/** The game, without any I/O. Players only say where they want to go, so they cannot cheat. */
export class World {
  tick = 0;
  comets = [];
  sparks = Array.from({ length: SPARKS }, randomPoint);

  constructor() {
    for (let bot = 0; bot < BOTS; bot++) this.add();
  }

  add() {
    let id = 0;
    while (this.comets.some((comet) => comet.id === id)) id++;
    const comet = { id, score: 0, ...randomPoint(), vx: 0, vy: 0, steering: { x: 0, y: 0 } };
    this.comets.push(comet);
    return comet;
  }

  remove(comet) {
    this.comets = this.comets.filter((other) => other !== comet);
  }

  steer(comet, { x, y }, effort = 1) {
    const scale = effort / Math.max(Math.hypot(x, y), 1);
    comet.steering = { x: x * scale, y: y * scale };
  }

  /** Returns the winner's `{ id, score }` if a round has ended. */
  step() {
    const newRound = ++this.tick % ROUND_TICKS === 0;
    const { id, score } = this.comets.reduce((a, b) => (b.score > a.score ? b : a));
    for (const [index, comet] of this.comets.entries()) {
      if (newRound) comet.score = 0;
      if (comet.id < BOTS) this.#chaseSpark(comet);
      for (const other of this.comets.slice(index + 1)) bump(comet, other);
      move(comet);
      this.#collectSparks(comet);
    }
    return newRound ? { id, score } : undefined;
  }

  #chaseSpark(bot) {
    const { x, y } = this.sparks.reduce((a, b) => (distance(bot, a) < distance(bot, b) ? a : b));
    // Allowing for its own speed keeps a bot from circling its goal.
    this.steer(bot, { x: x - bot.x - 8 * bot.vx, y: y - bot.y - 8 * bot.vy }, BOT_EFFORT);
  }

  #collectSparks(comet) {
    for (const [index, spark] of this.sparks.entries()) {
      if (distance(comet, spark) > radiusOf(comet) + SPARK_REACH) continue;
      comet.score++;
      this.sparks[index] = randomPoint();
    }
  }
}
