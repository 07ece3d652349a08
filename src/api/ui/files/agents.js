// The agents, their strikes, and quarantine.

import { get, path, post } from "./api.js";
import { ask, reasonInput, typed } from "./dialog.js";
import { h } from "./dom.js";
import { may } from "./live.js";
import { page, records } from "./records.js";
import { count } from "./text.js";
import { ago, countdown } from "./time.js";
import { badge, button, empty, field, icon } from "./widgets.js";

/** @param {Agent} agent */
function askToQuarantine({ id }) {
  const reason = reasonInput();
  const minutes = h("input", { type: "number", min: "1", placeholder: "Until released" });
  ask({
    title: `Quarantine ${id}`,
    body: [
      h("p", "muted", "pghold refuses its statements, on open connections too."),
      field("Reason (optional)", reason),
      field("Minutes", minutes),
    ],
    confirm: "Quarantine",
    danger: true,
    act: () =>
      post(path`api/v1/agents/${id}/quarantine`, {
        reason: typed(reason),
        minutes: minutes.valueAsNumber || undefined,
      }),
  });
}

/** @param {Agent} agent */
function askToRelease({ id }) {
  const reason = reasonInput();
  ask({
    title: `Release ${id}`,
    body: field("Reason (optional)", reason),
    confirm: "Release",
    act: () => post(path`api/v1/agents/${id}/release`, { reason: typed(reason) }),
  });
}

/** @param {Agent} agent */
function draw(agent) {
  const { quarantine, strikes } = agent;
  const counts = `${count(strikes, "strike")} (limit ${agent.strike_limit}) · ${agent.pending} waiting · ${count(agent.grants, "grant")}`;
  const change = quarantine
    ? button("Release…", () => askToRelease(agent))
    : button("Quarantine…", () => askToQuarantine(agent));
  return {
    title: [
      icon("agent"),
      h("strong", "", agent.id),
      quarantine
        ? badge("Quarantined", "bad")
        : strikes > 0 && badge(count(strikes, "strike"), "warn"),
      !agent.has_token && badge("No token", "plain"),
    ],
    detail: quarantine
      ? [
          `${quarantine.by ? `By ${quarantine.by}` : "For its strikes"}, `,
          ago(quarantine.since),
          " · ",
          quarantine.until ? countdown(quarantine.until) : "until released",
          quarantine.by && quarantine.reason && ` · ${quarantine.reason}`,
        ]
      : counts,
    action: may("approval:write") && change,
  };
}

/** @returns {View} */
export function agentsView() {
  const { element, refresh } = records({
    load: async () => /** @type {{agents: Agent[]}} */ (await get("api/v1/agents")).agents,
    key: ({ id }) => id,
    draw,
    none: empty("No agents yet", "Make one with: pghold token create NAME"),
  });
  // Poll, since no event announces a strike or the expiry of a quarantine.
  const poll = setInterval(() => (element.isConnected ? refresh() : clearInterval(poll)), 10_000);
  return {
    element: page(
      "Agents",
      "Each blocked or denied attempt is a strike. Passing the limit quarantines the agent.",
      element,
    ),
    changed: ({ approval }) => approval?.automatic || refresh(),
  };
}
