// Shows the figures of status.json.

import { bytes, counted, measured, percent, period, whole } from "./format.js";

/**
 * @typedef {number | null} Age In seconds.
 * @typedef {{seconds: number, per_second: number, misses_per_second: number, drained_per_second: number, failed: number, answered_share: number | null}} Claims
 * @typedef {object} Status
 * @property {string} version
 * @property {string} store
 * @property {boolean} exact
 * @property {number} devices
 * @property {number} one_time_keys
 * @property {number} devices_with_keys
 * @property {number} empty_devices
 * @property {number} low_devices
 * @property {number} low_key_threshold
 * @property {number} fallback_devices
 * @property {string | null} registration_id
 * @property {{stage: string, adopted_devices: number, forwarding_devices: number}} adoption
 * @property {Claims | null} claims
 * @property {{waiting: number, waiting_bytes: number, set_aside: number}} transactions
 * @property {{state: string, failing_seconds: number, last_taken_seconds: Age, oldest_waiting_seconds: Age}} bridge
 * @property {{state: string, last_answer_seconds: Age, unanswered_seconds: Age}} homeserver
 * @property {{shards: number, connected: number, waiting_messages: number, waiting_bytes: number, oldest_waiting_seconds: Age}} workers
 * @property {{free_bytes: number, reserve_bytes: number} | null} disk
 * @property {Age} last_backup_seconds
 * @property {{check: string}[]} problems
 * @property {{listed: number, unreachable: number}} replicas
 * @property {number} logs
 * @property {import("./history.js").Counters} claim_counters
 */

/** @param {string} id */
export function element(id) {
  const found = document.getElementById(id);
  if (!found) throw new Error(`the page has no #${id}`);
  return found;
}

/**
 * @param {string} id
 * @param {string} text
 */
export function show(id, text, isAlarming = false) {
  const target = element(id);
  // Writing the same text again would drop a selection, and make a screen reader repeat it.
  if (target.textContent !== text) target.textContent = text;
  target.classList.toggle("alarm", isAlarming);
}

/** @param {Status} status */
export function showStatus(status) {
  const logs = status.logs > 0 ? ` with ${counted(status.logs, "log")}` : "";
  const registration = status.registration_id === null ? "" : `, registration “${status.registration_id}”`;
  show("summary", `version ${status.version}, ${status.store} store${logs}${registration}`);
  show(
    "counting",
    status.exact ? "" : "keywell is still counting its store. Until it is done, the totals are too low.",
  );
  showTotals(status);
  showAdoption(status);
  showService(status);
}

/** @param {Status} status */
function showTotals(status) {
  show("devices", whole(status.devices));
  show("one-time-keys", whole(status.one_time_keys));
  show("low-devices", whole(status.low_devices));
  show("low-meaning", `under ${counted(status.low_key_threshold, "signed key")}`);
  show("empty-devices", whole(status.empty_devices));
  show("fallback-devices", whole(status.fallback_devices));
}

/** @param {Status} status */
function showAdoption({ devices, devices_with_keys, claims, adoption }) {
  const stocked = devices > 0 ? devices_with_keys / devices : 0;
  const share = `${whole(devices_with_keys)} of ${whole(devices)} (${percent(stocked)})`;
  show("stocked", `Devices with keys here: ${devices > 0 ? share : "none yet"}`);
  element("stocked-bar").setAttribute("value", String(stocked));
  const answered = claims?.answered_share ?? null;
  show("answered", `Claims that got a key here: ${answered === null ? "no recent claims" : percent(answered)}`);
  element("answered-bar").setAttribute("value", String(answered ?? 0));
  const adopted = `${counted(adoption.adopted_devices, "device")} taken over from the homeserver`;
  const forwarding = `${whole(adoption.forwarding_devices)} waiting to be sent to it`;
  show("adopted", adoption.stage === "holding" ? `${adopted}, and ${forwarding}.` : `keywell: ${adoption.stage}.`);
}

/** @param {Status} status */
function showService(status) {
  const { transactions, replicas, disk, last_backup_seconds, problems } = status;
  const waiting = `${whole(transactions.waiting)} waiting (${bytes(transactions.waiting_bytes)})`;
  const unreachable = replicas.unreachable > 0 ? `, ${whole(replicas.unreachable)} unreachable` : "";
  const backup = last_backup_seconds === null ? "no backup" : `last backup ${period(last_backup_seconds)} ago`;
  const rows = {
    claims: claimsInWords(status.claims),
    transactions: `${waiting}, ${whole(transactions.set_aside)} set aside`,
    bridge: bridgeInWords(status.bridge),
    homeserver: homeserverInWords(status.homeserver),
    workers: workersInWords(status.workers),
    replicas: whole(replicas.listed) + unreachable,
    disk: disk ? `${bytes(disk.free_bytes)} free, ${bytes(disk.reserve_bytes)} reserved; ${backup}` : "the database's",
  };
  const troubled = problems.map(({ check }) => (check === "set_aside" ? "transactions" : check));
  for (const [id, text] of Object.entries(rows)) show(id, text, troubled.includes(id));
}

/** @param {Status["claims"]} claims */
function claimsInWords(claims) {
  if (!claims) return "not measured";
  const recently = `in the last ${counted(claims.seconds, "second")}`;
  if (claims.answered_share === null) return `none ${recently}`;
  const rates = `${measured(claims.per_second)} a second, and ${measured(claims.misses_per_second)} misses a second`;
  const drained =
    claims.drained_per_second > 0 ? `; ${measured(claims.drained_per_second)} devices a second ran out` : "";
  return `${rates}; ${whole(claims.failed)} failed ${recently}${drained}`;
}

/** @param {Age} seconds */
const oldest = (seconds) => (seconds === null ? "" : `; the oldest has waited ${period(seconds)}`);

/** @param {Status["bridge"]} bridge */
function bridgeInWords({ state, failing_seconds, last_taken_seconds, oldest_waiting_seconds }) {
  if (state === "none") return "no replica delivers: set --bridge-url";
  const failing = state === "failing" ? `failing for ${period(failing_seconds)}; ` : "";
  const taken =
    last_taken_seconds === null ? "has taken nothing yet" : `last took a transaction ${period(last_taken_seconds)} ago`;
  return failing + taken + oldest(oldest_waiting_seconds);
}

/** @param {Status["homeserver"]} homeserver */
function homeserverInWords({ state, last_answer_seconds, unanswered_seconds }) {
  if (state === "none") return "not called: set --homeserver-url";
  const trouble = ["failing", "silent"].includes(state) ? `${state} for ${period(unanswered_seconds ?? 0)}; ` : "";
  return (
    trouble +
    (last_answer_seconds === null ? "has not answered yet" : `last answered ${period(last_answer_seconds)} ago`)
  );
}

/** @param {Status["workers"]} workers */
function workersInWords({ shards, connected, waiting_messages, waiting_bytes, oldest_waiting_seconds }) {
  const present =
    shards > 0 ? `${whole(connected)} of ${whole(shards)} connected to this replica` : "none has connected";
  const waiting = `${counted(waiting_messages, "message")} waiting (${bytes(waiting_bytes)})`;
  return `${present}; ${waiting}${oldest(oldest_waiting_seconds)}`;
}
