// Leads the page, and the tab's title, with whether keywell is well.

import { element, show } from "./figures.js";

/**
 * @typedef {{symptom: string, consequence: string, fix: string}} Problem
 * @typedef {{verdict: keyof typeof HEADLINES, problems: Problem[]}} Verdict
 */

const HEADLINES = {
  ready: "Ready",
  needs_attention: "Needs attention",
  draining: "Draining",
  not_ready: "Not ready",
  unknown: "No answer",
};

let shownProblems = "";

/** @param {Verdict} status */
export function showVerdict({ verdict, problems }) {
  document.title = `${HEADLINES[verdict]} · keywell`;
  show("headline", HEADLINES[verdict]);
  element("verdict").dataset.verdict = verdict;
  // Building them again would drop a selection, and make a screen reader repeat them.
  if (JSON.stringify(problems) === shownProblems) return;
  shownProblems = JSON.stringify(problems);
  element("problems").replaceChildren(...problems.map(problemItem));
}

/** @param {Problem} problem */
function problemItem({ symptom, consequence, fix }) {
  return tag("li", [tag("strong", withCode(symptom)), " ", consequence, tag("p", withCode(`To do: ${fix}`))]);
}

/** @param {string} text Commands stand between backticks. */
const withCode = (text) => text.split("`").map((part, index) => (index % 2 ? tag("code", [part]) : part));

/**
 * @param {string} name
 * @param {(Node | string)[]} children
 */
function tag(name, children) {
  const created = document.createElement(name);
  created.append(...children);
  return created;
}
