// Polls keywell, and says so when it doesn't answer.

import { element, show, showStatus } from "./figures.js";
import { RateHistory } from "./history.js";
import { parseScrape } from "./metrics.js";
import { drawPlot } from "./plot.js";

const STATUS_PAUSE_MILLIS = 2000;
const METRICS_PAUSE_MILLIS = 1000;
const PATIENCE_MILLIS = 5000;
const MAX_REASON_CHARS = 200;

/** @type {Record<string, import("./plot.js").Plot>} */
const PLOTS = {
  "claims-plot": { unit: "claims a second", lines: [{ rate: "claims", legend: (value) => `${value} a second` }] },
  "misses-plot": { unit: "misses a second", lines: [{ rate: "misses", legend: (value) => `${value} a second` }] },
  "latency-plot": {
    unit: "milliseconds",
    lines: [
      { rate: "p50", legend: (value) => `p50 ${value} ms` },
      { rate: "p99", legend: (value) => `p99 ${value} ms` },
    ],
  },
};

const rates = new RateHistory();
/** @type {Date | undefined} */
let figuresDate;

const nowSeconds = () => performance.now() / 1000;

/** @param {unknown} error */
const reason = (error) => (error instanceof Error ? error.message : String(error));

/** @param {string} path Relative, so that the page works under a proxy's prefix. */
async function read(path) {
  let response;
  let text;
  try {
    response = await fetch(path, { cache: "no-store", signal: AbortSignal.timeout(PATIENCE_MILLIS) });
    text = await response.text();
  } catch {
    throw new Error("keywell doesn't answer");
  }
  if (response.ok) return text;
  throw new Error(`${text.trim().slice(0, MAX_REASON_CHARS) || "no reason given"} (HTTP ${response.status})`);
}

async function refreshFigures() {
  let problem = "";
  try {
    showStatus(JSON.parse(await read("status.json")));
    figuresDate = new Date();
  } catch (error) {
    const age = figuresDate ? ` Those below are from ${figuresDate.toLocaleString()}.` : "";
    problem = `No current figures: ${reason(error)}.${age} Trying again.`;
  }
  show("status-problem", problem);
  document.body.classList.toggle("stale", problem !== "");
}

async function refreshPlots() {
  try {
    rates.add(parseScrape(await read("metrics"), nowSeconds()));
    show("metrics-problem", "");
  } catch (error) {
    rates.addGap(nowSeconds());
    show("metrics-problem", `Nothing new to plot: ${reason(error)}.`);
  }
  drawPlots();
}

function drawPlots() {
  for (const [id, plot] of Object.entries(PLOTS)) drawPlot(element(id), plot, rates.points);
}

/**
 * Pauses after each answer, so that requests never pile up on a slow server.
 * @param {() => Promise<void>} refresh
 * @param {number} pauseMillis
 */
async function poll(refresh, pauseMillis) {
  await refresh();
  setTimeout(() => poll(refresh, pauseMillis), pauseMillis);
}

window.addEventListener("resize", drawPlots);
await Promise.all([poll(refreshFigures, STATUS_PAUSE_MILLIS), poll(refreshPlots, METRICS_PAUSE_MILLIS)]);
