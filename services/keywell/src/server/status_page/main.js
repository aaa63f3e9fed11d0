// Polls keywell, and says so when it doesn't answer.

import { element, show, showStatus } from "./figures.js";
import { RateHistory } from "./history.js";
import { drawPlot } from "./plot.js";
import { showVerdict } from "./verdict.js";

const PAUSE_MILLIS = 1000;
// Over keywell's own patience with its store, so that its verdict on that arrives.
const PATIENCE_MILLIS = 8000;
const MAX_REASON_CHARS = 200;

/** @type {Record<string, import("./plot.js").Plot>} */
const PLOTS = {
  "claims-plot": {
    unit: "claims a second",
    lines: [
      { rate: "claims", legend: (value) => `${value} a second` },
      { rate: "failures", legend: (value) => `${value} failed a second` },
    ],
  },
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

const NO_ANSWER = {
  symptom: "keywell's admin listener doesn't answer this page.",
  consequence: "keywell may be down.",
  fix: "Check that it runs, and that this browser can reach it.",
};

/** The path is relative, so that the page works under a proxy's prefix. */
async function read() {
  let response;
  let text;
  try {
    response = await fetch("status.json", { cache: "no-store", signal: AbortSignal.timeout(PATIENCE_MILLIS) });
    text = await response.text();
  } catch {
    throw new Error("keywell doesn't answer");
  }
  // A keywell whose store fails answers 503, with a verdict.
  if (text.startsWith("{") && text.includes('"verdict"')) return JSON.parse(text);
  throw new Error(`${text.trim().slice(0, MAX_REASON_CHARS) || "no reason given"} (HTTP ${response.status})`);
}

/** Pauses after each answer, so that requests never pile up on a slow server. */
async function refresh() {
  let problem = "";
  let answer;
  try {
    answer = await read();
    if (!("devices" in answer)) throw new Error("keywell has none");
    showStatus(answer);
    figuresDate = new Date();
  } catch (error) {
    const age = figuresDate ? ` Those below are from ${figuresDate.toLocaleString()}.` : "";
    problem = `No current figures: ${reason(error)}.${age} Trying again.`;
  }
  showVerdict(answer ?? { verdict: "unknown", problems: [NO_ANSWER] });
  show("status-problem", problem);
  document.body.classList.toggle("stale", problem !== "");
  rates.add(performance.now() / 1000, answer?.claim_counters);
  drawPlots();
  setTimeout(refresh, PAUSE_MILLIS);
}

function drawPlots() {
  for (const [id, plot] of Object.entries(PLOTS)) drawPlot(element(id), plot, rates.points);
}

window.addEventListener("resize", drawPlots);
await refresh();
