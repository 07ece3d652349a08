// A request's one-line summary and its status.

import { h } from "./dom.js";
import { sqlLine } from "./sql.js";
import { capital, count, shorten } from "./text.js";
import { ago, countdown } from "./time.js";
import { badge, riskBadge } from "./widgets.js";

/** The text that runs. @param {Approval} request */
export const statementOf = (request) => request.modified_sql ?? request.sql;

/** The worst comes first. */
const EFFECTS = [
  "drop",
  "truncate",
  "drop_column",
  "delete",
  "retype_column",
  "update",
  "alter",
  "insert",
];

/** @param {TableImpact} table */
export const severity = ({ effect }) =>
  EFFECTS.includes(effect) ? EFFECTS.indexOf(effect) : EFFECTS.length;

/** @param {TableImpact} table @returns {Tone} */
export const toneOf = (table) =>
  severity(table) <= 3 ? "bad" : severity(table) <= 6 ? "warn" : "info";

/** @param {TableImpact} table */
export function rowsOf({ rows, exact, at_most }) {
  if (at_most !== null) return `at most ${count(at_most, "row")}`;
  return rows === null
    ? "an unknown number of rows"
    : `${exact ? "" : "about "}${count(rows, "row")}`;
}

/** @param {TableImpact} table @returns {[verb: string, object: string]} */
function phrase(table) {
  const [name, rows] = [table.name.replace(/^public\./, ""), rowsOf(table)];
  const columns =
    table.columns.length === 1
      ? `column ${table.columns[0]}`
      : count(table.columns.length, "column");
  /** @type {Record<string, [string, string] | undefined>} */
  const phrases = {
    drop: ["drops", table.rows ? `${name} with ${rows}` : name],
    truncate: ["empties", table.rows ? `${name} of ${rows}` : name],
    drop_column: ["drops", `${columns} of ${name}`],
    delete: ["deletes", `${rows} from ${name}`],
    retype_column: ["converts", `${columns} of ${name}`],
    update: ["updates", `${rows} of ${name}`],
    insert: ["inserts", `${rows} into ${name}`],
    create: ["creates", name],
  };
  return phrases[table.effect] ?? ["alters", name];
}

/** @param {Approval} request */
export function headline({ impact, operation }) {
  const tables = impact.tables
    .filter(({ via }) => via !== "child")
    .sort((a, b) => severity(a) - severity(b));
  if (tables.length === 0) return `Runs ${operation}${impact.complete ? "" : ", of unknown reach"}`;
  const phrases = tables.slice(0, 2).map(phrase);
  const parts = phrases.map(([verb, object], n) =>
    n > 0 && verb === phrases[0][0] ? object : `${verb} ${object}`,
  );
  const more = tables.length > 2 ? `, with ${count(tables.length - 2, "more change")}` : "";
  return capital(parts.join(" and ") + more + (impact.complete ? "" : ", and may do more"));
}

/** @param {Approval} request @returns {[string, Tone]} */
function statusOf({ status, execution, lifted_at }) {
  if (execution === "undone") return ["Undone", "info"];
  if (execution === "committed") return ["Ran", "good"];
  if (execution === "claimed") return ["Running", "good"];
  if (status === "approved") return ["Approved", "good"];
  if (status === "denied") return lifted_at ? ["Denial lifted", "plain"] : ["Denied", "bad"];
  return [capital(status), status === "pending" ? "warn" : "plain"];
}

/** @param {Approval} request */
export const statusBadge = (request) => badge(...statusOf(request));

/**
 * The inside of a list's row. Its height never changes.
 * @param {Approval} request @param {"queue" | "history" | "gone"} place
 */
export function rowOf(request, place) {
  const waits = request.status === "pending" && place === "queue";
  const votes = `${request.approved_by.length} of ${request.approvals_required} approvals`;
  const detail = [
    place === "history" && [request.agent_id, " · ", ago(request.created_at)],
    waits && !request.impact.recoverable && h("span", "no-undo", "No undo"),
    waits && request.approvals_required > 1 && ` ${votes}`,
  ];
  const state = place === "gone" ? badge("Closed", "plain") : statusBadge(request);
  return [
    h(
      "span",
      "row-top",
      riskBadge(request.risk_level),
      h("span", "row-detail", detail),
      waits ? countdown(request.expires_at) : state,
    ),
    h("span", "row-title", shorten(headline(request), 200)),
    sqlLine(statementOf(request)),
  ];
}
