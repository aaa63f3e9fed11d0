// The last five minutes of rates.

import { ratesBetween } from "./metrics.js";

/** @typedef {import("./metrics.js").Rates & {seconds: number}} Point A missing rate is a gap in its line. */

const KEPT_SECONDS = 300;

export class RateHistory {
  /** @type {Point[]} */
  points = [];
  /** @type {import("./metrics.js").Scrape | undefined} */
  #previous;

  /** @param {import("./metrics.js").Scrape} scrape */
  add(scrape) {
    this.#push({ seconds: scrape.seconds, ...(this.#previous && ratesBetween(this.#previous, scrape)) });
    this.#previous = scrape;
  }

  /** @param {number} seconds When a scrape failed. */
  addGap(seconds) {
    this.#push({ seconds });
    this.#previous = undefined;
  }

  /** @param {Point} point */
  #push(point) {
    this.points = [...this.points.filter(({ seconds }) => point.seconds - seconds <= KEPT_SECONDS), point];
  }
}
