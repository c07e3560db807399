/** Timers fire at once when given more milliseconds than this. */
export const MAX_DELAY = 2 ** 31 - 1;
