// Polls keywell, and says so when it doesn't answer.

import { element, show, showStatus } from "./figures.js";
import { RateHistory } from "./history.js";
import { drawPlot } from "./plot.js";

const PAUSE_MILLIS = 1000;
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

/** Pauses after each answer, so that requests never pile up on a slow server. */
async function refresh() {
  let problem = "";
  /** @type {import("./figures.js").Status | undefined} */
  let status;
  try {
    const answer = JSON.parse(await read("status.json"));
    showStatus(answer);
    status = answer;
    figuresDate = new Date();
  } catch (error) {
    const age = figuresDate ? ` Those below are from ${figuresDate.toLocaleString()}.` : "";
    problem = `No current figures: ${reason(error)}.${age} Trying again.`;
  }
  show("status-problem", problem);
  document.body.classList.toggle("stale", problem !== "");
  rates.add(performance.now() / 1000, status?.claim_counters);
  drawPlots();
  setTimeout(refresh, PAUSE_MILLIS);
}

function drawPlots() {
  for (const [id, plot] of Object.entries(PLOTS)) drawPlot(element(id), plot, rates.points);
}

window.addEventListener("resize", drawPlots);
await refresh();
