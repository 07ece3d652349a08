// The list of alerts.

import { get, path, post } from "./api.js";
import { h } from "./dom.js";
import { may } from "./live.js";
import { page, records } from "./records.js";
import { capital, words } from "./text.js";
import { ago } from "./time.js";
import { badge, button, empty } from "./widgets.js";

/** @param {Alert} alert */
function draw({ id, kind, agent_id, message, created_at, acknowledged_by }) {
  const acknowledge = () => post(path`api/v1/alerts/${id}/acknowledge`);
  return {
    title: [
      badge(capital(words(kind)), acknowledged_by ? "plain" : "bad"),
      agent_id && h("strong", "", agent_id),
      h("span", "muted", ago(created_at)),
    ],
    detail: message,
    action: acknowledged_by
      ? h("span", "muted", `Seen by ${acknowledged_by}`)
      : may("approval:write") && button("Acknowledge", acknowledge),
  };
}

/** @returns {View} */
export function alertsView() {
  const { element, refresh } = records({
    async load() {
      const lists = ["open", "all"].map(
        (status) =>
          /** @type {Promise<{alerts: Alert[]}>} */ (get(`api/v1/alerts?status=${status}`)),
      );
      return (await Promise.all(lists)).flatMap(({ alerts }) => alerts);
    },
    key: ({ id }) => id,
    draw,
    none: empty("No alerts", "A quarantine raises one, and so does a connection around pghold."),
  });
  return {
    element: page("Alerts", "Open alerts come first.", element),
    changed: ({ event }) => (event === "connected" || event.startsWith("alert.")) && refresh(),
  };
}
