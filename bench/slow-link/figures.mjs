// `sent` and `arrivals` list `{ key, sentAt }`, the latter with `at`. Times are in milliseconds.

const percentile = (sorted, share) => sorted[Math.ceil(sorted.length * share) - 1];

/** Of the messages that were published from `from` on. */
export function deliveryOf(sent, arrivals, from) {
  const counts = ({ sentAt }) => sentAt >= from;
  const ages = arrivals
    .filter(counts)
    .map(({ at, sentAt }) => at - sentAt)
    .sort((a, b) => a - b);
  return {
    ages: [0.5, 0.95, 1].map((share) => percentile(ages, share)),
    arrived: ages.length / sent.filter(counts).length,
  };
}

/** The share of a link's capacity that went to the payloads of messages, each of `size` bytes. */
export function linkUse(arrivals, size, rate, from, to) {
  const { length } = arrivals.filter(({ at }) => at >= from && at < to);
  return (1e3 * length * size) / (rate * (to - from));
}

/** How long after `time` the reader had, for every key, the message of that time or a newer one. */
export function timeUntilCurrent(sent, arrivals, time) {
  const owed = new Map();
  for (const { key, sentAt } of sent) if (sentAt <= time) owed.set(key, sentAt);
  for (const { key, sentAt, at } of arrivals) {
    if (sentAt >= owed.get(key)) owed.delete(key);
    if (owed.size === 0) return Math.max(0, at - time);
  }
  return Infinity;
}
