// A request's key facts (undo, snapshot, locks) and its timeline.

import { h } from "./dom.js";
import { count, shorten } from "./text.js";
import { ago, countdown } from "./time.js";
import { icon } from "./widgets.js";

/** @param {Parameters<typeof icon>[0]} symbol @param {Tone} tone @param {string} title @param {Child} text */
const fact = (symbol, tone, title, text) =>
  h("li", `fact ${tone}`, icon(symbol), h("strong", "", title), h("span", "", text));

/** @param {Approval} request */
const isOpen = ({ status, execution }) =>
  execution === "unused" && ["pending", "approved"].includes(status);

/** @param {Approval} request */
function undo(request) {
  if (request.execution === "undone")
    return fact("undo", "info", "Undone", "Its changes were taken back");
  if (request.execution === "unused" && !isOpen(request))
    return fact("undo", "plain", "Nothing to undo", "It never ran");
  return request.impact.recoverable
    ? fact("undo", "good", "Can be undone", "From its snapshot")
    : fact("warning", "bad", "Cannot be undone", "No snapshot covers it");
}

/** @param {Approval} request */
function snapshot(request) {
  if (request.snapshot_removed)
    return fact("snapshot", "plain", "Snapshot removed", "It is no longer kept");
  if (request.snapshot_id && request.executed_at)
    return fact("snapshot", "good", "Snapshot kept", "Taken as it ran");
  if (request.snapshot_id)
    return fact("snapshot", "good", "Snapshot verified", "Refreshed when it runs");
  return request.impact.recoverable && isOpen(request)
    ? fact("snapshot", "plain", "No snapshot yet", "Taken when it runs")
    : fact("snapshot", "plain", "No snapshot", "Nothing was saved");
}

/** @param {Impact} impact */
function locks({ tables, complete }) {
  for (const blocked of ["reads and writes", "writes"]) {
    const names = [
      ...new Set(tables.filter((table) => table.lock_blocks === blocked).map(({ name }) => name)),
    ];
    const where = names.length === 1 ? shorten(names[0], 80) : count(names.length, "table");
    if (names.length > 0)
      return fact("lock", "warn", `Blocks ${blocked}`, `Of ${where}, until it commits`);
  }
  return complete && tables.length > 0 && tables.every(({ lock }) => lock)
    ? fact("lock", "plain", "Light locks", "Other rows stay usable")
    : fact("lock", "plain", "Locks unknown", "pghold cannot list them");
}

/** @param {Approval} request */
export const facts = (request) =>
  h("ul", "facts", undo(request), snapshot(request), locks(request.impact));

/** @param {string | null} token @param {string | null} person */
const who = (token, person) => (person ? `${person} (${token})` : `${token}`);

/** @param {Approval} request */
export function timeline(request) {
  const { status, decided_by, approved_by } = request;
  /** @param {string | null} at @param {string} text @param {string | null} note */
  const step = (at, text, note = null) =>
    h("li", "", h("span", "", text, note && h("q", "", note)), at && ago(at));
  const { decided_at, note, lifted_at, executed_at, undone_at } = request;
  const decider = decided_by
    ? who(decided_by, request.approver)
    : request.grant_id
      ? "a grant"
      : "policy";
  const isUnsigned = approved_by.length === 0 && (status === "approved" || executed_at !== null);
  return h(
    "ol",
    "timeline",
    step(request.created_at, `Sent by ${request.agent_id}`),
    approved_by.map(({ at, name, approver, note }) =>
      step(at, `Approved by ${who(name, approver)}`, note),
    ),
    isUnsigned && step(decided_at, `Approved by ${decider}`, decided_by && note),
    status === "denied" && step(decided_at, `Denied by ${decider}`, note),
    status === "cancelled" && step(null, "Cancelled", note),
    status === "expired" && step(request.expires_at, "Expired without running"),
    lifted_at && step(lifted_at, "Denial lifted"),
    executed_at && step(executed_at, request.execution === "claimed" ? "Sent to Postgres" : "Ran"),
    undone_at && step(undone_at, "Undone"),
  );
}

/** What the request waits for. @param {Approval} request @returns {Child} */
export function waiting(request) {
  const { status, approved_by, approvals_required } = request;
  if (!isOpen(request))
    return status === "denied" && !request.lifted_at && "The agent cannot ask for this again.";
  const left = countdown(request.expires_at);
  if (status === "approved") return ["Waiting for the agent · ", left];
  const names = approved_by.map(({ name }) => name).join(", ");
  return [
    approvals_required > 1 &&
      `${approved_by.length} of ${approvals_required} approvals${names && ` (${names})`} · `,
    left,
  ];
}
