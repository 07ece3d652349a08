// The requests that wait, by agent.
//
// An update never moves a row: a new request goes at the very end, and a closed one keeps its
// place. Rows regroup when the operator decides or asks for it, and while the tab is hidden.

import { path } from "./api.js";
import { askForAll, mayDecide } from "./decide.js";
import { fill, h, refill } from "./dom.js";
import { live } from "./live.js";
import { split } from "./split.js";
import { rowOf } from "./summary.js";
import { count } from "./text.js";
import { button, empty, icon } from "./widgets.js";

/** With more closed rows than this, assume that nobody is watching, and regroup. */
const MAX_CLOSED = 200;

/** @returns {View} */
export function queueView() {
  /** @type {Map<string, {request: Approval, link: HTMLElement}>} */
  const rows = new Map();
  /** @type {{agent: string, list: HTMLElement, buttons: HTMLElement}[]} */
  let groups = [];
  const [total, body, placeholder] = [
    h("span", "muted"),
    h("div", "list-body"),
    h("div", "placeholder"),
  ];
  const tidyButton = button("Tidy", tidy, { kind: "quiet small" });
  const list = h(
    "section",
    { class: "list", "aria-label": "Queue" },
    h("header", "list-head", h("h1", "", "Queue"), total, tidyButton),
    body,
  );
  const panes = split(list, "#/queue", placeholder, tidy);
  let isFresh = true;

  /** @param {string} agent */
  const waitingFrom = (agent) =>
    [...live.pending.values()].filter((request) => request.agent_id === agent);

  /** @param {Approval} request */
  function append(request) {
    const agent = request.agent_id;
    if (groups.at(-1)?.agent !== agent) {
      const group = { agent, list: h("ul"), buttons: h("span", "buttons") };
      groups.push(group);
      body.append(
        h(
          "section",
          "group",
          h("header", "", icon("agent"), h("h2", "", agent), group.buttons),
          group.list,
        ),
      );
    }
    const link = h("a", {
      class: "row",
      href: path`#/approvals/${request.id}`,
      "data-id": request.id,
    });
    groups.at(-1)?.list.append(h("li", "", link));
    rows.set(request.id, { request, link });
  }

  function draw() {
    for (const request of live.pending.values()) if (!rows.has(request.id)) append(request);
    for (const [id, row] of rows) {
      const request = (row.request = live.pending.get(id) ?? row.request);
      const place = request.status === "pending" && !live.pending.has(id) ? "gone" : "queue";
      const facts = [
        place,
        request.status,
        request.execution,
        request.lifted_at,
        request.approved_by,
      ];
      refill(row.link, facts, () => rowOf(request, place));
      row.link.classList.toggle("closed", !live.pending.has(id));
    }
    for (const { agent, buttons } of groups) {
      const offered = waitingFrom(agent).filter(mayDecide).length > 1;
      refill(
        buttons,
        offered,
        () =>
          offered && [
            button("Deny all", () => askForAll("denied", waitingFrom(agent)), {
              kind: "quiet small",
            }),
            button("Approve all", () => askForAll("approved", waitingFrom(agent)), {
              kind: "small",
            }),
          ],
      );
    }
    const { size } = live.pending;
    fill(total, `${size} waiting`);
    tidyButton.hidden =
      rows.size === size && new Set(groups.map(({ agent }) => agent)).size === groups.length;
    list.classList.toggle("bare", rows.size === 0);
    refill(placeholder, [size, live.connection], () => {
      if (live.connection !== "live")
        return empty("Connecting to pghold", "Requests may be waiting.");
      if (size === 0)
        return empty(
          "Nothing is waiting",
          "A statement that needs a decision appears here at once.",
        );
      return empty(`${count(size, "request")} waiting`, "Choose one, or press j.");
    });
    panes.mark();
  }

  function tidy() {
    // The open request stays, so that j and k go on from it.
    const kept = [...rows.values()]
      .map(({ request }) => request)
      .filter(({ id }) => live.pending.has(id) || id === panes.current());
    const all = rows.size > 0 ? kept : [...live.pending.values()];
    rows.clear();
    groups = [];
    fill(body);
    for (const agent of new Set(all.map(({ agent_id }) => agent_id))) {
      all.filter(({ agent_id }) => agent_id === agent).forEach(append);
    }
    draw();
  }

  function start() {
    tidy();
    if (live.connection !== "live") return;
    isFresh = false;
    const [first] = rows.keys();
    const isWide = matchMedia("(width > 52rem)").matches;
    if (first && isWide && !panes.current()) location.replace(path`#/approvals/${first}`);
  }

  return {
    element: panes.element,
    open(id) {
      panes.open(id);
      if (isFresh) start();
      else if (!id) tidy();
    },
    changed(change) {
      const row = rows.get(change.approval?.id ?? "");
      if (row && change.approval) row.request = change.approval;
      if (isFresh) start();
      else draw();
      if (document.hidden || rows.size - live.pending.size > MAX_CLOSED) tidy();
      panes.changed(change);
    },
  };
}
