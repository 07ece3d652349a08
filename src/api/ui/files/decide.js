// Approving, denying and withdrawing. Each applies to the request as the operator saw it.

import { approver, path, post } from "./api.js";
import { ask, reasonInput, typed } from "./dialog.js";
import { fill, h } from "./dom.js";
import { live, may } from "./live.js";
import { boundValues, sqlBlock } from "./sql.js";
import { headline, rowOf, statementOf } from "./summary.js";
import { count } from "./text.js";
import { field, notice, section, select, toast } from "./widgets.js";

/** @typedef {(request: Approval) => void} Done */

const LEVELS = ["HIGH", "IMPACT_CRITICAL", "CRITICAL"];

/** @param {Approval} request */
export const mayDecide = (request) => may("approval:write") && request.agent_id !== live.me.name;

/** @param {Approval} request */
export const hasApproved = (request) =>
  request.approved_by.some(({ name }) => name === live.me.name);

/** @param {Approval} request */
const subject = (request) => h("div", "row boxed", rowOf(request, "queue"));

/** @param {Approval} request @param {Done} done @param {object} terms */
export async function approve(request, done, terms = {}) {
  // Send the edit that was on screen, so that a newer edit is never approved unread.
  const body = { approver: approver(), modified_sql: request.modified_sql ?? undefined, ...terms };
  const answer = /** @type {Approval} */ (await post(path`approve/${request.id}`, body));
  toast(
    answer.status === "pending"
      ? `${answer.code} now needs a second approver`
      : `Approved ${answer.code}`,
  );
  done(answer);
}

/** @param {Approval} request @param {Done} done */
export function askToApprove(request, done) {
  const note = h("input", { autocomplete: "off" });
  const minutes = h("input", { type: "number", min: "1", value: "15", required: true });
  const upTo = select(LEVELS);
  upTo.value = LEVELS.includes(request.risk_level) ? request.risk_level : "HIGH";
  const limits = h("div", "fields");
  const choices = [
    { label: "Once", text: "Only this statement.", terms: () => ({}) },
    {
      label: "Always",
      text: "Statements of this shape from this agent, with any values, until revoked.",
      terms: () => ({ always: true }),
    },
    {
      label: "For the rest of the connection",
      text: "Whatever the agent sends on it, such as the rest of a migration.",
      fields: () => [field("Up to", upTo)],
      terms: () => ({ rest_of_connection: true, up_to: upTo.value }),
    },
    {
      label: "For a while",
      text: "Whatever the agent sends to this database in that time.",
      fields: () => [field("Up to", upTo), field("Minutes", minutes)],
      terms: () => ({ minutes: minutes.valueAsNumber, up_to: upTo.value }),
    },
  ].filter(({ label }) => label !== "Always" || request.modified_sql === null);
  let chosen = choices[0];
  const byCount = h("input", { type: "checkbox" });
  const rows =
    request.impact.tables.some(({ covers }) => covers === "these rows") &&
    h(
      "label",
      "choice",
      byCount,
      h("strong", "", "This many rows, whichever they are"),
      h("span", "muted", "For a filter that is meant to move. Otherwise only the rows shown."),
    );
  const options = choices.map((choice, n) => {
    const radio = h("input", {
      type: "radio",
      name: "scope",
      checked: n === 0,
      autofocus: n === 0,
    });
    radio.addEventListener("change", () => {
      chosen = choice;
      fill(limits, choice.fields?.());
    });
    return h(
      "label",
      "choice",
      radio,
      h("strong", "", choice.label),
      h("span", "muted", choice.text),
    );
  });
  ask({
    title: `Approve ${request.code}`,
    body: [
      subject(request),
      !request.impact.recoverable && notice("bad", "This cannot be undone."),
      h("fieldset", { "aria-label": "How long" }, options),
      limits,
      rows,
      request.approvals_required > 1 &&
        h("p", "muted", "It covers only as much as both approvers choose."),
      field("Note (optional)", note),
    ],
    confirm: "Approve",
    act: () =>
      approve(request, done, { note: typed(note), by_count: byCount.checked, ...chosen.terms() }),
  });
}

/** @param {Approval} request @param {Done} done */
export function askToEdit(request, done) {
  const editor = h("textarea", {
    rows: "6",
    spellcheck: "false",
    autocapitalize: "off",
    autofocus: true,
    required: true,
  });
  editor.value = statementOf(request);
  // A text box hides the characters that the preview shows.
  const preview = h("div", "", sqlBlock(editor.value));
  editor.addEventListener("input", () => fill(preview, sqlBlock(editor.value)));
  ask({
    title: `Edit ${request.code}`,
    body: [
      h(
        "p",
        "muted",
        "Your text runs in place of the agent's. pghold assesses it afresh, and refuses a higher risk.",
      ),
      field("Statement", editor),
      section("What will run", preview, boundValues(request.parameters)),
    ],
    confirm: "Approve the edit",
    act: async () => {
      if (editor.value === statementOf(request))
        throw new Error("Nothing is changed yet. To run it as it is, go back and approve it.");
      await approve(request, done, { modified_sql: editor.value });
    },
  });
}

function denialReason() {
  const required = live.me.require_denial_reason;
  const reason = reasonInput(required);
  return {
    reason,
    label: field(`Reason, which the agent reads${required ? "" : " (optional)"}`, reason),
  };
}

/** @param {Approval} request @param {Done} done */
export function askToDeny(request, done) {
  const { reason, label } = denialReason();
  ask({
    title: `Deny ${request.code}`,
    body: [
      subject(request),
      label,
      h(
        "p",
        "muted",
        "The denial stands until it is lifted. Sending the statement again is a strike.",
      ),
    ],
    confirm: "Deny",
    danger: true,
    act: async () => {
      done(await post(path`deny/${request.id}`, { approver: approver(), reason: typed(reason) }));
      toast(`Denied ${request.code}`);
    },
  });
}

/** @param {"cancel" | "lift"} action @param {Approval} request @param {Done} done */
export function askToWithdraw(action, request, done) {
  const reason = reasonInput();
  const confirm = action === "lift" ? "Lift the denial" : "Cancel the request";
  ask({
    title: `${confirm}: ${request.code}`,
    body: [
      subject(request),
      h("p", "muted", "The statement does not run, and the agent may ask again."),
      action === "cancel" &&
        request.grant_id !== null &&
        h("p", "muted", "A grant that was made with this approval ends too."),
      field("Reason (optional)", reason),
    ],
    confirm,
    act: async () =>
      done(await post(path`api/v1/approvals/${request.id}/` + action, { reason: typed(reason) })),
  });
}

/**
 * Decides just the requests that the form lists, whatever arrives while it is open.
 * @param {"approved" | "denied"} status @param {Approval[]} requests of one agent
 */
export function askForAll(status, requests) {
  const denies = status === "denied";
  const listed = requests.filter(
    (request) => denies || !(hasApproved(request) || request.modified_sql),
  );
  if (listed.length === 0)
    return toast("Each of these is edited or already has your approval. Open them one by one.");
  const [agent, left] = [listed[0].agent_id, requests.length - listed.length];
  const lasting = listed.filter(({ impact }) => !impact.recoverable).length;
  const { reason, label } = denialReason();
  const confirm = `${denies ? "Deny" : "Approve"} ${count(listed.length, "request")}`;
  const item = (/** @type {Approval} */ request) =>
    h(
      "li",
      "",
      rowOf(request, "queue")[0],
      h("strong", "", headline(request)),
      sqlBlock(statementOf(request)),
      boundValues(request.parameters),
    );
  ask({
    title: `${confirm} from ${agent}`,
    body: [
      denies ? label : lasting > 0 && notice("bad", `${lasting} of these cannot be undone.`),
      left > 0 &&
        notice(
          "plain",
          `This leaves out ${count(left, "request")}: edited, or already approved by you.`,
        ),
      h("ul", "batch", listed.map(item)),
    ],
    confirm,
    danger: denies,
    act: async () => {
      const body = {
        status,
        ids: listed.map(({ id }) => id),
        comment: typed(reason),
        approver: approver(),
      };
      /** @type {{decided: Approval[], failed: Failure[]}} */
      const { decided, failed } = await post(path`api/v1/agents/${agent}/decide`, body);
      const waiting = decided.filter((request) => request.status === "pending").length;
      const parts = [
        `${denies ? "Denied" : "Approved"} ${count(decided.length - waiting, "request")}`,
        waiting > 0 && `${waiting} waiting for a second approver`,
        failed.length > 0 && `${failed.length} failed: ${failed[0].message}`,
      ];
      toast(parts.filter(Boolean).join("; "), failed.length > 0 ? "bad" : "plain");
    },
  });
}
