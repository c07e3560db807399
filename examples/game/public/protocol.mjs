// The rules and the messages that the server and the page share. Numbers are big-endian.
//
//   steering  i8 x, i8 y
//   state     u32 tick, u8 comets, u8 sparks,
//             for each comet: u8 id, u8 score, i16 x, i16 y; for each spark: i16 x, i16 y
//
// A player may miss states. What must arrive is an event, in JSON text:
//
//   { type: 'welcome', id, token }, { type: 'online', count }, { type: 'won', id, score }

export const TICK_RATE = 60;
export const ROUND_TICKS = 60 * TICK_RATE;
export const ARENA_RADIUS = 500;
/** Comets with an id below this are steered by the server. */
export const BOTS = 3;
export const STEERING_SIZE = 2;
/** The close code after which a page does not reconnect. */
export const GO_AWAY = 4000;

/** Leaders are larger, and so harder to push and slower to turn. */
export const radiusOf = ({ score }) => 16 + 2.2 * Math.sqrt(score);

const [HEADER_SIZE, COMET_SIZE, POINT_SIZE] = [6, 6, 4];
/** Positions travel as whole numbers of this fraction of a unit. */
const PRECISION = 32;

const viewOf = (bytes) => new DataView(bytes.buffer, bytes.byteOffset, bytes.byteLength);

/** `x` and `y` are from -1 to 1. */
export const encodeSteering = ({ x, y }) => Int8Array.of(x * 127, y * 127);

export function decodeSteering(bytes) {
  const view = viewOf(bytes);
  return { x: view.getInt8(0) / 127, y: view.getInt8(1) / 127 };
}

export function encodeState({ tick, comets, sparks }) {
  const size = HEADER_SIZE + comets.length * COMET_SIZE + sparks.length * POINT_SIZE;
  const view = new DataView(new ArrayBuffer(size));
  let at = HEADER_SIZE;
  const writePoint = ({ x, y }) => {
    view.setInt16(at, x * PRECISION);
    view.setInt16(at + 2, y * PRECISION);
    at += POINT_SIZE;
  };

  view.setUint32(0, tick);
  view.setUint8(4, comets.length);
  view.setUint8(5, sparks.length);
  for (const comet of comets) {
    view.setUint8(at++, comet.id);
    view.setUint8(at++, Math.min(comet.score, 255));
    writePoint(comet);
  }
  sparks.forEach(writePoint);
  return view;
}

export function decodeState(bytes) {
  const view = viewOf(bytes);
  let at = HEADER_SIZE;
  const readPoint = () => {
    at += POINT_SIZE;
    return { x: view.getInt16(at - 4) / PRECISION, y: view.getInt16(at - 2) / PRECISION };
  };
  const readComet = () => ({ id: bytes[at++], score: bytes[at++], ...readPoint() });

  const comets = Array.from({ length: bytes[4] }, readComet);
  const sparks = Array.from({ length: bytes[5] }, readPoint);
  return { tick: view.getUint32(0), comets, sparks };
}
