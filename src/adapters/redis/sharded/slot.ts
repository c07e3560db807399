export const SLOT_COUNT = 16_384;

const OPENING_BRACE = 0x7b;
const CLOSING_BRACE = 0x7d;
const POLYNOMIAL = 0x1021;

/** For CRC-16/XMODEM. */
const TABLE = Uint16Array.from({ length: 256 }, (_, byte) => {
  let crc = byte << 8;
  for (let bit = 0; bit < 8; bit++) crc = crc & 0x8000 ? (crc << 1) ^ POLYNOMIAL : crc << 1;
  return crc;
});

/** The slot of a channel or key. If its first braces hold anything, only that counts. */
export function slotOf(name: string | Buffer): number {
  const bytes = typeof name === 'string' ? Buffer.from(name) : name;
  const opening = bytes.indexOf(OPENING_BRACE);
  const closing = opening < 0 ? -1 : bytes.indexOf(CLOSING_BRACE, opening);
  const hasTag = closing > opening + 1;
  const end = hasTag ? closing : bytes.length;
  let crc = 0;
  for (let at = hasTag ? opening + 1 : 0; at < end; at++) {
    crc = ((crc << 8) & 0xffff) ^ TABLE[(crc >> 8) ^ bytes[at]];
  }
  return crc % SLOT_COUNT;
}
