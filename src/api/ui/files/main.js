// Starts the dashboard, and shows the view that the address names.

import { agentsView } from "./agents.js";
import { alertsView } from "./alerts.js";
import { ApiError, hasLogin, setLogin } from "./api.js";
import { fill, h } from "./dom.js";
import { grantsView } from "./grants.js";
import { historyView } from "./history.js";
import { pressed } from "./keys.js";
import { follow, identify } from "./live.js";
import { queueView } from "./queue.js";
import { signIn } from "./signin.js";
import { headline } from "./summary.js";
import { topBar } from "./topbar.js";
import { empty } from "./widgets.js";

/** @type {Record<string, () => View>} */
const VIEWS = {
  queue: queueView,
  history: historyView,
  agents: agentsView,
  grants: grantsView,
  alerts: alertsView,
};
const REFUSED = "pghold no longer accepts that token.";

/** Runs until the token is refused. @param {HTMLElement} root */
async function runDashboard(root) {
  const bar = topBar(Object.keys(VIEWS));
  const main = h("main", { tabindex: "-1" });
  /** @type {View | undefined} */
  let view;
  let current = "";

  function route() {
    const [, first = "", id = ""] = location.hash.split("/");
    const name = Object.hasOwn(VIEWS, first) ? first : "queue";
    if (name !== current) {
      [current, view] = [name, VIEWS[name]()];
      fill(main, view.element);
      main.focus();
    }
    view?.open?.(id);
    bar.update(current);
  }

  fill(root, bar.element, main);
  route();
  addEventListener("hashchange", route);
  await follow((change) => {
    bar.update(current);
    view?.changed(change);
    const announcer = document.getElementById("announcer");
    if (announcer && change.approval && change.event === "approval.requested") {
      fill(announcer, `New request from ${change.approval.agent_id}: ${headline(change.approval)}`);
    }
  });
  removeEventListener("hashchange", route);
}

/** Whether the stored token still works. Waits for a gateway that is down. @param {HTMLElement} root */
async function resume(root) {
  for (;;) {
    try {
      await identify();
      return true;
    } catch (error) {
      if (error instanceof ApiError && error.status === 401) return false;
      fill(root, h("main", "placeholder", empty("pghold does not answer", "Trying again…")));
      await new Promise((retry) => setTimeout(retry, 2000));
    }
  }
}

const root = document.getElementById("app") ?? document.body;
addEventListener("keydown", pressed);
if (!hasLogin()) await signIn(root, "");
for (;;) {
  if (await resume(root)) await runDashboard(root);
  setLogin(null);
  document.querySelector("dialog")?.close();
  await signIn(root, REFUSED);
}
