// The last five minutes of rates and latencies, from the growth of the counters in status.json.

/**
 * @typedef {{bound_seconds: number | null, requests: number}} Bucket Cumulative. The last has no bound.
 * @typedef {{outcomes: Record<string, number>, buckets: Bucket[]}} Counters
 * @typedef {{claims?: number, failures?: number, misses?: number, p50?: number, p99?: number}} Rates Latency is in milliseconds.
 * @typedef {Rates & {seconds: number}} Point A missing rate is a gap in its line.
 */

const KEPT_SECONDS = 300;

export class RateHistory {
  /** @type {Point[]} */
  points = [];
  /** @type {Counters | undefined} */
  #previous;

  /**
   * @param {number} seconds
   * @param {Counters} [counters] None if keywell didn't answer.
   */
  add(seconds, counters) {
    const elapsed = seconds - (this.points.at(-1)?.seconds ?? 0);
    const point = { seconds, ...(this.#previous && counters && ratesBetween(this.#previous, counters, elapsed)) };
    this.points = [...this.points.filter((earlier) => seconds - earlier.seconds <= KEPT_SECONDS), point];
    this.#previous = counters;
  }
}

/**
 * @param {Counters} earlier
 * @param {Counters} later
 * @param {number} seconds
 * @returns {Rates}
 */
function ratesBetween(earlier, later, seconds) {
  const [keys, fallbacks, misses, failures] = ["key", "fallback", "empty", "error"].map(
    (outcome) => (later.outcomes[outcome] ?? 0) - (earlier.outcomes[outcome] ?? 0),
  );
  const claims = keys + fallbacks + misses;
  const buckets = later.buckets.map(({ bound_seconds, requests }, index) => ({
    bound_seconds,
    requests: requests - (earlier.buckets[index]?.requests ?? 0),
  }));
  // A counter falls only when keywell restarts, and then the difference means nothing.
  if (Math.min(claims, misses, failures) < 0 || buckets.some(({ requests }) => requests < 0)) return {};
  return {
    claims: claims / seconds,
    failures: failures / seconds,
    misses: misses / seconds,
    p50: quantileMillis(buckets, 0.5),
    p99: quantileMillis(buckets, 0.99),
  };
}

/**
 * Interpolates as Prometheus does, so that the page agrees with the dashboard.
 * @param {Bucket[]} buckets
 * @param {number} quantile
 */
function quantileMillis(buckets, quantile) {
  const rank = quantile * (buckets.at(-1)?.requests ?? 0);
  if (rank === 0) return undefined;
  const index = buckets.findIndex(({ requests }) => requests >= rank);
  const [lower, upper] = [buckets[index - 1] ?? { bound_seconds: 0, requests: 0 }, buckets[index]];
  const from = lower.bound_seconds ?? 0;
  const share = (rank - lower.requests) / (upper.requests - lower.requests);
  return (from + share * ((upper.bound_seconds ?? from) - from)) * 1000;
}
