// Undo: a dry run first, then the real one. Overwriting later work takes a dry run of its own.

import { ApiError, get, path, post } from "./api.js";
import { modal } from "./dialog.js";
import { fill, h, some } from "./dom.js";
import { sqlLine } from "./sql.js";
import { capital, count, sentence } from "./text.js";
import { badge, button, failure, notice, section } from "./widgets.js";

/**
 * Runs in the background and is polled, since a proxy would cut off a long answer.
 * @param {Approval} request @param {object} options @param {HTMLProgressElement} bar
 */
async function undo(request, options, bar) {
  /** @type {{operation: Operation}} */
  let { operation } = await post(path`api/v1/approvals/${request.id}/undo`, {
    ...options,
    background: true,
  });
  while (operation.state === "running") {
    const { rows_done, rows_total } = operation.progress;
    if (rows_total > 0) bar.value = rows_done / rows_total;
    ({ operation } = /** @type {{operation: Operation}} */ (
      await get(path`api/v1/operations/${operation.id}?wait=1`)
    ));
  }
  if (operation.state === "failed") throw new ApiError(/** @type {Failure} */ (operation.result));
  return /** @type {UndoReport} */ (operation.result);
}

/** @param {UndoReport} report */
function changes({ statements, not_covered, notes, warnings }) {
  /** @param {UndoReport["statements"][0]["changes"][0]} change */
  const change = ({ action, kind, name, rows }) =>
    h(
      "li",
      "node-head",
      badge(capital(action), "info"),
      `${kind} `,
      h("code", "", name),
      rows !== null && h("span", "amount", count(rows, "row")),
    );
  return [
    some(warnings, 10, (warning) => notice("warn", sentence(warning))),
    statements.length > 1 &&
      notice(
        "warn",
        `The whole transaction is undone: ${statements.length} statements, newest first.`,
      ),
    h(
      "ul",
      "batch",
      some(statements, 20, ({ sql, changes }) =>
        h("li", "", sqlLine(sql), h("ul", "changes", some(changes, 10, change))),
      ),
    ),
    not_covered.length > 0 &&
      section(
        "Not undone",
        h(
          "ul",
          "batch",
          not_covered.map(({ sql, reason }) =>
            h("li", "", sqlLine(sql), h("p", "muted", sentence(reason))),
          ),
        ),
      ),
    notes.filter((note) => !warnings.includes(note)).map((note) => h("p", "muted", sentence(note))),
  ];
}

/** @param {Approval} request */
export function askToUndo(request) {
  const body = h("div", { class: "stack", "aria-live": "polite" });
  const { footer, close } = modal(`Undo ${request.code}`, body, () => null);

  /** @param {Child} content @param {Child} next */
  function show(content, next = null) {
    const leave = button("Close", close);
    fill(body, content);
    fill(footer, leave, next);
    leave.focus();
  }

  /** @param {boolean} dry_run @param {boolean} force @returns {Promise<void>} */
  async function run(dry_run, force) {
    const bar = h("progress", { "aria-label": "Progress" });
    show([
      h(
        "p",
        "muted",
        dry_run
          ? "Trying the undo, and rolling it back…"
          : "Undoing. It goes on if you close this.",
      ),
      bar,
    ]);
    try {
      const report = await undo(request, { dry_run, force }, bar);
      if (dry_run) {
        const warning =
          force &&
          notice(
            "warn",
            "Later changes to these rows are overwritten. They are saved first, so this undo can be undone.",
          );
        const confirm = button(force ? "Overwrite and undo" : "Undo now", () => run(false, force), {
          kind: force ? "danger" : "primary",
        });
        show(
          [
            h("p", "", "A dry run worked. Nothing has changed yet; this is the plan."),
            warning,
            changes(report),
          ],
          confirm,
        );
      } else {
        const back =
          report.undo_id &&
          h("a", { class: "button", href: path`#/history/${report.undo_id}` }, "Open this undo");
        if (back) back.addEventListener("click", close);
        show([notice("good", "The undo is complete."), changes(report)], back);
      }
    } catch (error) {
      const { conflicts, force_helps } = error instanceof ApiError ? error.failure : {};
      if (!conflicts)
        return show(
          failure(error),
          force_helps
            ? button("Preview undoing the rest", () => run(true, true))
            : button("Try a dry run again", () => run(true, false)),
        );
      const list = some(conflicts, 10, ({ table, message }) =>
        h("li", "", h("code", "", table), h("p", "", sentence(message))),
      );
      const lead = force
        ? "These stand in the way even of overwriting."
        : "Later changes are in the way.";
      show(
        [notice("bad", `${lead} Nothing has changed.`), h("ul", "batch", list)],
        force_helps && button("Preview overwriting them", () => run(true, true)),
      );
    }
  }

  run(true, false);
}
