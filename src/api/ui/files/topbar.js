// The bar above every view. Its height is fixed, so that its updates move nothing below.

import { post, setLogin } from "./api.js";
import { ask, reasonInput, typed } from "./dialog.js";
import { fill, h, refill } from "./dom.js";
import { showKeys } from "./keys.js";
import { live, may } from "./live.js";
import { capital } from "./text.js";
import { badge, brand, button, field } from "./widgets.js";

function askToPause() {
  const reason = reasonInput();
  const reads = h("input", { type: "checkbox" });
  ask({
    title: "Pause every agent",
    body: [
      h(
        "p",
        "muted",
        `pghold refuses statements in the workspace ${live.me.workspace} until you resume.`,
      ),
      field("Reason (optional)", reason),
      h("label", "choice", reads, "Let reads through"),
    ],
    confirm: "Pause",
    danger: true,
    act: () => post("admin/pause", { reason: typed(reason), allow_reads: reads.checked }),
  });
}

function askToResume() {
  const reason = reasonInput();
  ask({
    title: "Resume every agent",
    body: field("Reason (optional)", reason),
    confirm: "Resume",
    act: () => post("admin/resume", { reason: typed(reason) }),
  });
}

function showAccount() {
  const { name, workspace, scopes } = live.me;
  ask({
    title: `Signed in as ${name}`,
    body: [
      h("p", "muted", `In the workspace ${workspace}, with these scopes:`),
      h(
        "ul",
        "chips",
        scopes.map((scope) => h("li", "", h("code", "", scope))),
      ),
    ],
    confirm: "Sign out",
    act: async () => {
      setLogin(null);
      location.reload();
    },
  });
}

/** @param {string[]} views */
export function topBar(views) {
  const tabs = views.map((name, n) => {
    const tally = h("span", `tally ${name}`);
    return {
      name,
      tally,
      link: h("a", { href: `#/${name}`, "aria-keyshortcuts": String(n + 1) }, capital(name), tally),
    };
  });
  const [connection, controls] = [h("span", { role: "status" }), h("div", "buttons")];
  const help = button("Keys", showKeys, { kind: "quiet small wide-only", key: "?" });
  const nav = h(
    "nav",
    { "aria-label": "Views" },
    tabs.map(({ link }) => link),
  );
  const element = h(
    "header",
    "top-bar",
    brand(),
    nav,
    h(
      "div",
      "buttons",
      connection,
      controls,
      help,
      button(live.me.name, showAccount, { kind: "quiet small account" }),
    ),
  );

  /** @param {string} current */
  function update(current) {
    /** @type {Record<string, number | undefined>} */
    const tallies = { queue: live.pending.size, alerts: live.openAlerts };
    for (const { name, tally, link } of tabs) {
      link.setAttribute("aria-current", name === current ? "page" : "false");
      fill(tally, String(tallies[name] || ""));
    }
    const { paused } = live.me;
    connection.className = `connection ${live.connection}`;
    refill(connection, live.connection, () => capital(live.connection));
    refill(controls, live.me.scopes.concat(String(paused)), () => [
      paused && badge("Paused", "bad"),
      may("admin:*") &&
        (paused
          ? button("Resume…", askToResume, { kind: "small" })
          : button("Pause…", askToPause, { kind: "small" })),
    ]);
    element.classList.toggle("troubled", paused || live.connection === "reconnecting");
    document.title = `${live.pending.size > 0 ? `(${live.pending.size}) ` : ""}${capital(current)} · pghold`;
  }

  return { element, update };
}
