// Shows the figures of status.json.

import { bytes, counted, measured, percent, whole } from "./format.js";

/**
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
 * @property {{seconds: number, per_second: number, misses_per_second: number, answered_share: number | null} | null} claims
 * @property {{waiting: number, waiting_bytes: number, set_aside: number}} transactions
 * @property {{state: "ok" | "failing" | "none", failing_seconds: number}} bridge
 * @property {{shards: number, waiting_messages: number, waiting_bytes: number}} workers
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
  show("summary", `version ${status.version}, ${status.store} store${logs}`);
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
function showAdoption({ devices, devices_with_keys, claims }) {
  const stocked = devices > 0 ? devices_with_keys / devices : 0;
  const share = `${whole(devices_with_keys)} of ${whole(devices)} (${percent(stocked)})`;
  show("stocked", `Devices with keys here: ${devices > 0 ? share : "none yet"}`);
  element("stocked-bar").setAttribute("value", String(stocked));
  const answered = claims?.answered_share ?? null;
  show("answered", `Claims that got a key here: ${answered === null ? "no recent claims" : percent(answered)}`);
  element("answered-bar").setAttribute("value", String(answered ?? 0));
}

/** @param {Status} status */
function showService({ claims, transactions, bridge, workers, replicas }) {
  show("claims", claimsInWords(claims));
  const waiting = `${whole(transactions.waiting)} waiting (${bytes(transactions.waiting_bytes)})`;
  show("transactions", `${waiting}, ${whole(transactions.set_aside)} set aside`, transactions.set_aside > 0);
  const bridgeStates = {
    ok: "ok",
    failing: `failing for ${counted(bridge.failing_seconds, "second")}`,
    none: "no replica delivers: set --bridge-url",
  };
  show("bridge", bridgeStates[bridge.state], bridge.state === "failing");
  const backlog = `${counted(workers.waiting_messages, "message")} waiting (${bytes(workers.waiting_bytes)})`;
  show("workers", workers.shards > 0 ? `${counted(workers.shards, "shard")}, ${backlog}` : "none has connected");
  const unreachable = replicas.unreachable > 0 ? `, ${whole(replicas.unreachable)} unreachable` : "";
  show("replicas", whole(replicas.listed) + unreachable, replicas.unreachable > 0);
}

/** @param {Status["claims"]} claims */
function claimsInWords(claims) {
  if (!claims) return "not measured";
  const period = `in the last ${counted(claims.seconds, "second")}`;
  if (claims.answered_share === null) return `none ${period}`;
  return `${measured(claims.per_second)} a second and ${measured(claims.misses_per_second)} misses, ${period}`;
}
