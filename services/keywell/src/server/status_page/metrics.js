// Turns two scrapes of /metrics into the rates and latencies between them.

/**
 * @typedef {{boundSeconds: number, requests: number}} Bucket Cumulative, as in Prometheus.
 * @typedef {{seconds: number, claims: number, misses: number, buckets: Bucket[]}} Scrape
 * @typedef {{claims?: number, misses?: number, p50?: number, p99?: number}} Rates Latency is in milliseconds.
 */

const CLAIMS = /^keywell_claims_total\{outcome="(\w+)"\} (\S+)$/gm;
const BUCKETS = /^keywell_claim_seconds_bucket\{le="([^"]+)"\} (\S+)$/gm;

/**
 * @param {string} text
 * @param {number} seconds When it was scraped.
 * @returns {Scrape}
 */
export function parseScrape(text, seconds) {
  if (!text.includes("keywell_build_info")) throw new Error("the answer is not keywell's");
  const scrape = { seconds, claims: 0, misses: 0 };
  for (const [, outcome, count] of text.matchAll(CLAIMS)) {
    scrape.claims += Number(count);
    if (outcome === "empty") scrape.misses += Number(count);
  }
  const buckets = Array.from(text.matchAll(BUCKETS), ([, bound, count]) => ({
    boundSeconds: bound === "+Inf" ? Infinity : Number(bound),
    requests: Number(count),
  }));
  return { ...scrape, buckets };
}

/**
 * @param {Scrape} earlier
 * @param {Scrape} later
 * @returns {Rates}
 */
export function ratesBetween(earlier, later) {
  const seconds = later.seconds - earlier.seconds;
  const claims = later.claims - earlier.claims;
  const misses = later.misses - earlier.misses;
  const buckets = later.buckets.map(({ boundSeconds, requests }, index) => ({
    boundSeconds,
    requests: requests - (earlier.buckets[index]?.requests ?? 0),
  }));
  // A counter falls only when keywell restarts, and then the difference means nothing.
  if (claims < 0 || misses < 0 || buckets.some(({ requests }) => requests < 0)) return {};
  return {
    claims: claims / seconds,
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
  const [lower, upper] = [buckets[index - 1] ?? { boundSeconds: 0, requests: 0 }, buckets[index]];
  if (upper.boundSeconds === Infinity) return lower.boundSeconds * 1000;
  const share = (rank - lower.requests) / (upper.requests - lower.requests);
  return (lower.boundSeconds + share * (upper.boundSeconds - lower.boundSeconds)) * 1000;
}
