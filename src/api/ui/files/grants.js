// Grants, and the rules that past decisions suggest.

import { get, path, post } from "./api.js";
import { ask } from "./dialog.js";
import { h } from "./dom.js";
import { may } from "./live.js";
import { page, records } from "./records.js";
import { sqlLine } from "./sql.js";
import { capital, words } from "./text.js";
import { ago, countdown } from "./time.js";
import { badge, button, empty, section } from "./widgets.js";

/** @param {Grant} grant */
function covered({ scope, sql }) {
  if (scope === "statement") return sqlLine(sql);
  return h(
    "span",
    "",
    scope === "connection" ? "Anything on one connection" : "Anything, for a time",
  );
}

/** @param {Grant} grant */
function drawGrant(grant) {
  const isActive = grant.status === "active";
  const revoke = () =>
    ask({
      title: `Revoke a grant of ${grant.agent_id}`,
      body: [covered(grant), h("p", "muted", "What it covered will need approval again.")],
      confirm: "Revoke",
      danger: true,
      act: () => post(path`api/v1/grants/${grant.id}/revoke`),
    });
  return {
    title: [
      h("strong", "", grant.agent_id),
      badge(capital(grant.status), isActive ? "good" : "plain"),
      covered(grant),
    ],
    detail: [
      `Up to ${words(grant.up_to)} on ${grant.database} · by ${grant.created_by}, `,
      ago(grant.created_at),
      isActive && grant.expires_at && [" · ", countdown(grant.expires_at)],
      [" · ", h("a", { href: path`#/history/${grant.approval_id}` }, "its request")],
    ],
    action: isActive && may("approval:write") && button("Revoke…", revoke, { kind: "wary" }),
  };
}

/** @param {Suggestion} suggestion */
function drawSuggestion({ agent_id, operation, approved, denied, message, rule, applied }) {
  const reset = () =>
    ask({
      title: `Forget the decisions on ${operation}`,
      body: h(
        "p",
        "muted",
        "This clears the record behind its suggestions, for every agent. The audit keeps them.",
      ),
      confirm: "Forget",
      danger: true,
      act: () => post("api/v1/approvals/reset-auto-tuning", { tool: operation }),
    });
  return {
    title: [
      h("strong", "", agent_id),
      h("code", "", operation),
      badge(`${approved} approved, ${denied} denied`, "plain"),
      applied && badge("Applied", "info"),
    ],
    detail: [
      message,
      rule && h("code", "rule", JSON.stringify(rule, null, 1).replace(/\n */g, " ")),
    ],
    action: may("approval:write") && button("Forget…", reset, { kind: "quiet" }),
  };
}

/** @returns {View} */
export function grantsView() {
  const grants = records({
    load: async () => /** @type {{grants: Grant[]}} */ (await get("api/v1/grants")).grants,
    key: ({ id }) => id,
    draw: drawGrant,
    none: empty("No grants", "Approving always, for a connection or for a while makes one."),
  });
  const suggestions = records({
    load: async () =>
      /** @type {{suggestions: Suggestion[]}} */ (
        await get("api/v1/suggestions")
      ).suggestions.filter(({ kind }) => kind),
    key: ({ agent_id, operation }) => `${operation}:${agent_id}`,
    draw: drawSuggestion,
    none: empty(
      "No suggestions",
      "They appear when the same operation keeps getting the same answer.",
    ),
  });
  const lead =
    "What a grant covers runs without asking. It still gets its snapshot, and blocks still apply.";
  return {
    element: page("Grants", lead, grants.element, section("Suggestions", suggestions.element)),
    changed({ approval }) {
      if (approval?.automatic) return;
      grants.refresh();
      suggestions.refresh();
    },
  };
}
