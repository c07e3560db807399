import { colourOf, nameOf } from './hud.mjs';
import { ARENA_RADIUS, radiusOf } from './protocol.mjs';

// In ticks.
const TAIL_LENGTH = 32;
const RIPPLE_LENGTH = 24;

const FULL_CIRCLE = 2 * Math.PI;
const gold = (opacity) => `rgb(255 205 110 / ${opacity})`;
const indigo = (opacity) => `rgb(125 135 255 / ${opacity})`;

/** Draws the latest state, with tails and ripples from the ones before. */
export class Scene {
  #canvas;
  #context;
  #state;
  #tails = new Map();
  #ripples = [];

  constructor(canvas) {
    this.#canvas = canvas;
    this.#context = canvas.getContext('2d');
  }

  /** CSS pixels for each unit of the arena. */
  get #scale() {
    return Math.min(innerWidth, innerHeight) / (2.12 * ARENA_RADIUS);
  }

  toScreen({ x, y }) {
    return { x: innerWidth / 2 + x * this.#scale, y: innerHeight / 2 + y * this.#scale };
  }

  update(state) {
    const { tick, comets, sparks } = state;
    const taken = this.#state?.sparks.filter(({ x }, index) => x !== sparks[index].x) ?? [];
    this.#ripples = [...this.#ripples, ...taken.map((spark) => ({ ...spark, tick }))].filter(
      (ripple) => ripple.tick <= tick && tick - ripple.tick < RIPPLE_LENGTH,
    );
    const tailOf = (comet) => [comet, ...(this.#tails.get(comet.id) ?? [])].slice(0, TAIL_LENGTH);
    this.#tails = new Map(comets.map((comet) => [comet.id, tailOf(comet)]));
    this.#state = state;
  }

  draw(myId) {
    const { tick, comets, sparks } = this.#state;
    this.#clear();
    this.#drawArena();
    for (const [index, spark] of sparks.entries()) {
      this.#glow(spark, 22 + 5 * Math.sin(tick / 12 + index), gold);
      this.#disc(spark, 5, '#fff3d6');
    }
    for (const ripple of this.#ripples) {
      const age = (tick - ripple.tick) / RIPPLE_LENGTH;
      this.#ring(ripple, 12 + 44 * age, gold(0.7 * (1 - age)), 3);
    }
    for (const comet of comets) this.#drawTail(comet);
    for (const comet of comets) this.#drawComet(comet, myId);
  }

  /** Fits the canvas to the window, with the arena's centre as the origin. */
  #clear() {
    const width = Math.round(innerWidth * devicePixelRatio);
    const height = Math.round(innerHeight * devicePixelRatio);
    const canvas = this.#canvas;
    if (canvas.width !== width || canvas.height !== height)
      Object.assign(canvas, { width, height });
    const scale = this.#scale * devicePixelRatio;
    this.#context.reset();
    this.#context.setTransform(scale, 0, 0, scale, width / 2, height / 2);
  }

  #drawArena() {
    const centre = { x: 0, y: 0 };
    this.#disc(centre, ARENA_RADIUS, 'rgb(8 9 28 / 0.6)');
    for (const part of [0.25, 0.5, 0.75]) this.#ring(centre, part * ARENA_RADIUS, indigo(0.1), 1.5);
    this.#ring(centre, ARENA_RADIUS + 6, indigo(0.08), 26);
    this.#ring(centre, ARENA_RADIUS + 2, indigo(0.15), 12);
    this.#ring(centre, ARENA_RADIUS, indigo(0.9), 3);
  }

  #drawTail(comet) {
    for (const [age, point] of this.#tails.get(comet.id).entries()) {
      const life = 1 - age / TAIL_LENGTH;
      this.#disc(point, radiusOf(comet) * life, colourOf(comet.id, 0.16 * life));
    }
  }

  #drawComet(comet, myId) {
    const radius = radiusOf(comet);
    const mine = comet.id === myId;
    this.#glow(comet, 2.8 * radius, (opacity) => colourOf(comet.id, opacity));
    this.#disc(comet, radius, colourOf(comet.id));
    this.#glow(comet, radius, (opacity) => `rgb(255 255 255 / ${1.6 * opacity})`);
    if (mine) this.#ring(comet, radius + 6, 'white', 3);

    const context = this.#context;
    context.font = `${mine ? 700 : 400} ${12 / this.#scale}px system-ui, sans-serif`;
    context.textAlign = 'center';
    context.fillStyle = mine ? 'white' : '#b9bde2';
    context.fillText(nameOf(comet.id, myId), comet.x, comet.y - radius - 16);
  }

  #glow(point, radius, colour) {
    const { x, y } = point;
    const gradient = this.#context.createRadialGradient(x, y, 0, x, y, radius);
    gradient.addColorStop(0, colour(0.5));
    gradient.addColorStop(1, colour(0));
    this.#disc(point, radius, gradient);
  }

  #disc(point, radius, fillStyle) {
    Object.assign(this.#circle(point, radius), { fillStyle }).fill();
  }

  #ring(point, radius, strokeStyle, lineWidth) {
    Object.assign(this.#circle(point, radius), { strokeStyle, lineWidth }).stroke();
  }

  #circle({ x, y }, radius) {
    this.#context.beginPath();
    this.#context.arc(x, y, radius, 0, FULL_CIRCLE);
    return this.#context;
  }
}
