// The keyboard. No key decides by itself: each opens a form, which Enter confirms.

import { modal } from "./dialog.js";
import { h } from "./dom.js";
import { button } from "./widgets.js";

const KEYS = [
  ["j k", "Open the next or previous request"],
  ["a", "Approve"],
  ["d", "Deny"],
  ["e", "Edit the statement"],
  ["c", "Cancel the request"],
  ["u", "Undo"],
  ["Enter", "Confirm a form; in the editor, Ctrl+Enter"],
  ["Esc", "Close a form"],
  ["1 2 3 4 5", "Queue, history, agents, grants, alerts"],
  ["?", "This list"],
];

export function showKeys() {
  const rows = KEYS.map(([keys, meaning]) => [
    h(
      "dt",
      "",
      keys.split(" ").map((key) => h("kbd", "", key)),
    ),
    h("dd", "", meaning),
  ]);
  modal("Keyboard", h("dl", "keys", rows), (close) => button("Close", close));
}

/** @param {number} step */
function move(step) {
  const rows = [...document.querySelectorAll("a")].filter((link) => link.dataset.id);
  const current = rows.findIndex((row) => row.getAttribute("aria-current") === "true");
  const ahead = step > 0 ? rows.slice(current + 1) : rows.slice(0, Math.max(current, 0)).reverse();
  const isOpen = (/** @type {HTMLElement} */ row) => !row.classList.contains("closed");
  // From a decided request, move to any that is still pending.
  const next =
    ahead.find(isOpen) ?? (current < 0 || !isOpen(rows[current]) ? rows.find(isOpen) : undefined);

  next?.click();
}

/** @param {KeyboardEvent} event */
export function pressed(event) {
  const isTyping =
    event.target instanceof Element && event.target.matches("input, textarea, select");
  if (
    isTyping ||
    event.ctrlKey ||
    event.metaKey ||
    event.altKey ||
    document.querySelector("dialog[open]")
  )
    return;
  const control = document.querySelector(`[aria-keyshortcuts="${CSS.escape(event.key)}"]`);
  if (event.key === "j" || event.key === "k") move(event.key === "j" ? 1 : -1);
  else if (control instanceof HTMLElement && !event.repeat) control.click();
  else return;
  event.preventDefault();
}
