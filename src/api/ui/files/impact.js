// A diagram of the tables that a statement changes, and samples of their rows.

import { h, some } from "./dom.js";
import { rowsOf, severity, toneOf } from "./summary.js";
import { capital, count, number, words } from "./text.js";
import { badge, icon, notice, section } from "./widgets.js";

const CELLS = 40;

/** @type {Record<string, string | undefined>} */
const ROUTES = {
  foreign_key: "through a foreign key",
  child: "a partition or child",
  view: "behind a view",
  dependency: "depends on what is dropped",
};

/** The table as cells, with its changed share filled. @param {TableImpact} table */
function meter({ rows, percent, table_rows }) {
  if (rows === null || percent === null)
    return h("div", { class: "meter unknown", "aria-hidden": "true" });
  const cells = Math.min(table_rows || CELLS, CELLS);
  // Never round a few rows down to an empty bar, or most rows up to a full one.
  const share = Math.min(
    Math.max(Math.round((percent / 100) * cells), 1),
    percent < 100 ? cells - 1 : cells,
  );
  const filled = rows > 0 ? share : 0;
  const all = Array.from({ length: cells }, (_, n) => h("i", n < filled ? "hit" : ""));
  return h("div", { class: "meter", "aria-hidden": "true" }, all);
}

/** @param {TableImpact} table */
function amount(table) {
  const { rows, percent, table_rows } = table;
  if (table.at_most !== null) return h("strong", "", rowsOf(table));
  if (rows === null) return table.via === "child" ? "counted with its parent" : "rows unknown";
  if (percent === null || table_rows === null) return h("strong", "", rowsOf(table));
  const share =
    rows > 0 && percent < 1 ? "<1" : Math.min(Math.round(percent), percent < 100 ? 99 : 100);
  return [h("strong", "", rowsOf(table)), ` of ${number(table_rows)} · ${share}%`];
}

/** @param {TableImpact} table */
function node(table) {
  const route = ROUTES[table.via ?? ""];
  const hasRows = table.rows !== null || !["alter", "create"].includes(table.effect);
  const notes = [
    table.covers && `an approval is for ${table.covers}`,
    route,
    table.columns.length > 0 &&
      `${table.columns.length > 1 ? "columns" : "column"} ${table.columns.join(", ")}`,
    table.rewrite
      ? "rewrites the table"
      : table.rewrite === null && table.via && "may rewrite the table",
    table.lock && `${table.lock} lock`,
  ];
  return h(
    "li",
    `node ${toneOf(table)} ${route ? "reached" : ""}`,
    h(
      "div",
      "node-head",
      icon("table"),
      h("code", "", table.name),
      badge(capital(words(table.effect)), toneOf(table)),
      hasRows && h("span", "amount", amount(table)),
    ),
    hasRows && (table.via !== "child" || table.rows !== null) && meter(table),
    h("p", "muted", capital(notes.filter(Boolean).join(" · "))),
  );
}

/** @param {Impact} impact */
function dependents({ dependents, dependent_count }) {
  const unlisted = dependent_count - dependents.length;
  return h(
    "li",
    "node bad reached",
    h(
      "div",
      "node-head",
      icon("warning"),
      h("strong", "", `Also drops ${count(dependent_count, "object")}`),
    ),
    h(
      "ul",
      "chips",
      some(dependents, 8, ({ kind, name }) => h("li", "", `${kind} `, h("code", "", name))),
    ),
    unlisted > 0 && h("p", "muted", `${number(unlisted)} of them are not listed.`),
  );
}

/** @param {Impact} impact */
export function reach(impact) {
  const isReached = (/** @type {TableImpact} */ { via }) => Number((via ?? "named") !== "named");
  const tables = impact.tables.toSorted(
    (a, b) => isReached(a) - isReached(b) || severity(a) - severity(b),
  );
  // The API does not say which table leads to which, so every table that is reached indirectly is
  // drawn under all the named ones.
  const [named, reached] = [0, 1].map((tier) =>
    tables.filter((table) => isReached(table) === tier),
  );
  return section(
    "What it reaches",
    !impact.complete && notice("warn", "It may change more than pghold can list."),
    tables.length + impact.dependent_count === 0 &&
      impact.complete &&
      h("p", "muted", "It changes no table."),
    h("ul", { class: "reach", "aria-label": "Named in the statement" }, some(named, 8, node)),
    h("ul", { class: "reach", "aria-label": "Reached from those" }, some(reached, 8, node)),
    impact.dependent_count > 0 && h("ul", "reach", dependents(impact)),
  );
}

/** @param {string | null} value */
const cell = (value) =>
  h("td", value === null || value === "[masked]" ? "absent" : "", value ?? "NULL");

/** @param {Impact} impact */
export function samples({ tables }) {
  const grids = tables.map(({ name, sample, columns }) => {
    if (!sample?.rows.length) return null;
    const heads = sample.columns.map((column) =>
      h("th", { scope: "col", class: columns.includes(column) ? "changed" : "" }, column),
    );
    const grid = h(
      "table",
      "",
      h("thead", "", h("tr", "", heads)),
      h(
        "tbody",
        "",
        sample.rows.map((row) => h("tr", "", row.map(cell))),
      ),
    );
    const scroller = h(
      "div",
      { class: "grid", tabindex: "0", role: "group", "aria-label": `Sample of ${name}` },
      grid,
    );
    return h("figure", "", h("figcaption", "", h("code", "", name)), scroller);
  });
  return (
    grids.some(Boolean) && section("Sample rows, before the change", h("div", "samples", grids))
  );
}
