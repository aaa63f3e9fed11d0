// Draws rates over time. One unit of the SVG is one pixel, so that its text is as large on a phone.

import { brief, measured } from "./format.js";

/**
 * @typedef {import("./history.js").Point} Point
 * @typedef {object} Plot
 * @property {string} unit
 * @property {{rate: keyof import("./history.js").Rates, legend: (value: string) => string}[]} lines
 * @typedef {{x: (ageSeconds: number) => number, y: (value: number) => number}} Scales
 */

const MARGIN = { left: 58, right: 10, top: 12, bottom: 38 };
const SPANS_SECONDS = [60, 120, 180, 300];
const TIME_STEPS = 4;
const LINE_CLASSES = ["first", "second"];

/**
 * @param {HTMLElement} card Holds an SVG, and a legend for each line.
 * @param {Plot} plot
 * @param {Point[]} points
 */
export function drawPlot(card, { unit, lines }, points) {
  const [svg, latest] = [card.querySelector("svg"), points.at(-1)];
  if (!svg || !latest) return;
  const { width, height } = svg.getBoundingClientRect();
  const span =
    SPANS_SECONDS.find((seconds) => seconds >= latest.seconds - points[0].seconds) ?? Math.max(...SPANS_SECONDS);
  const ticks = ticksUpTo(Math.max(...lines.flatMap(({ rate }) => points.map((point) => point[rate] ?? 0))));
  const top = Math.max(...ticks);
  /** @type {Scales} */
  const scales = {
    x: (ageSeconds) => MARGIN.left + (1 - ageSeconds / span) * (width - MARGIN.left - MARGIN.right),
    y: (value) => MARGIN.top + (1 - value / top) * (height - MARGIN.top - MARGIN.bottom),
  };
  svg.replaceChildren(...valueAxis(scales, ticks, span, unit), ...timeAxis(scales, span));
  const legends = card.querySelectorAll(".legend span");
  for (const [index, { rate, legend }] of lines.entries()) {
    const samples = points.map((point) => ({ ageSeconds: latest.seconds - point.seconds, value: point[rate] }));
    svg.append(shape("path", { class: LINE_CLASSES[index], d: outline(scales, samples) }));
    const value = latest[rate];
    legends[index].textContent = legend(value === undefined ? "–" : measured(value));
  }
}

/**
 * Round values from 0 to at least `most`.
 * @param {number} most
 */
function ticksUpTo(most) {
  if (most === 0) return [0, 1];
  const power = 10 ** Math.floor(Math.log10(most / 4));
  const step = power * ([1, 2, 5].find((factor) => factor * power * 4 >= most) ?? 10);
  return Array.from({ length: Math.ceil(most / step) + 1 }, (_, index) => index * step);
}

/**
 * @param {Scales} scales
 * @param {number[]} ticks
 * @param {number} spanSeconds
 * @param {string} unit
 */
function valueAxis({ x, y }, ticks, spanSeconds, unit) {
  const marks = ticks.flatMap((tick) => [
    shape("line", { x1: x(spanSeconds), x2: x(0), y1: y(tick), y2: y(tick) }),
    shape("text", { x: MARGIN.left - 6, y: y(tick) + 4, "text-anchor": "end" }, brief(tick)),
  ]);
  const transform = `translate(11 ${y(Math.max(...ticks) / 2)}) rotate(-90)`;
  return [...marks, shape("text", { transform, "text-anchor": "middle" }, unit)];
}

/**
 * @param {Scales} scales
 * @param {number} spanSeconds
 */
function timeAxis({ x, y }, spanSeconds) {
  const ages = Array.from({ length: TIME_STEPS + 1 }, (_, index) => (index * spanSeconds) / TIME_STEPS);
  return [
    ...ages.map((age) => shape("text", { x: x(age), y: y(0) + 17, "text-anchor": "middle" }, String(age))),
    shape("text", { x: x(spanSeconds / 2), y: y(0) + 33, "text-anchor": "middle" }, "seconds ago"),
  ];
}

/**
 * @param {Scales} scales
 * @param {{ageSeconds: number, value: number | undefined}[]} samples
 */
function outline({ x, y }, samples) {
  const steps = samples.map(({ ageSeconds, value }, index) => {
    if (value === undefined) return "";
    const place = `${x(ageSeconds).toFixed(1)} ${y(value).toFixed(1)}`;
    // The stroke of no length makes a lone sample a dot.
    return samples[index - 1]?.value === undefined ? `M${place}h0` : `L${place}`;
  });
  return steps.join("");
}

/**
 * @param {string} name
 * @param {Record<string, string | number>} attributes
 */
function shape(name, attributes, text = "") {
  const created = document.createElementNS("http://www.w3.org/2000/svg", name);
  for (const [attribute, value] of Object.entries(attributes)) created.setAttribute(attribute, String(value));
  created.textContent = text;
  return created;
}
