// Text as an operator must see it: nothing invisible, reordered or pushed out of sight.

/** Controls, odd spaces, characters that draw nothing, and marks piled over the line above. */
const HIDDEN = String.raw`(?! )[\p{C}\p{Z}\p{Default_Ignorable_Code_Point}\u2800]|(?<=\p{M}{3})\p{M}`;
const RIGHT_TO_LEFT = String.raw`[\u0590-\u08FF\uFB1D-\uFDFF\uFE70-\uFEFC\u{10800}-\u{10FFF}\u{1E800}-\u{1EFFF}]`;
const UNUSUAL = new RegExp(`(${HIDDEN})|((?:(?!${HIDDEN})${RIGHT_TO_LEFT}){1,100})| {33,}`, "gu");
const ANY_HIDDEN = new RegExp(HIDDEN, "gu");

/** @type {Record<string, string | undefined>} */
const ESCAPES = { "\n": "\\n", "\r": "\\r", "\t": "\\t" };

/** @param {string} character */
function nameOf(character) {
  const code = (character.codePointAt(0) ?? 0).toString(16).toUpperCase();
  return ESCAPES[character] ?? `U+${code.padStart(4, "0")}`;
}

/** Marks an invisible character. Text cannot imitate it. @param {string} label */
export function marker(label) {
  return Object.assign(document.createElement("mark"), { className: "marker", textContent: label });
}

/** @param {string} text @returns {(Node | string)[]} */
export function visible(text) {
  const parts = [];
  let at = 0;
  for (const { 0: found, 1: hidden, 2: word, index } of text.matchAll(UNUSUAL)) {
    parts.push(text.slice(at, index));
    at = index + found.length;
    // Isolated, a right-to-left word cannot swap the names and numbers around it.
    if (word) parts.push(Object.assign(document.createElement("bdi"), { textContent: word }));
    else parts.push(marker(hidden ? nameOf(hidden) : `${found.length} spaces`));
  }
  return [...parts, text.slice(at)];
}

/** For attributes, which cannot hold a marker. @param {string} text */
export function spelled(text) {
  return text.replace(ANY_HIDDEN, (character) => `<${nameOf(character)}>`);
}

/** @param {string} text @param {number} length */
export function shorten(text, length) {
  return text.length <= length ? text : `${text.slice(0, length).replace(/[\uD800-\uDBFF]$/, "")}…`;
}

/** @param {number} n */
export const number = (n) => n.toLocaleString("en-US");

/** @param {number} n @param {string} noun */
export const count = (n, noun) => `${number(n)} ${noun}${n === 1 ? "" : "s"}`;

/** `foreign_key` as `foreign key`. @param {string} name */
export const words = (name) => name.replaceAll("_", " ").toLowerCase();

/** @param {string} text */
export const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);

/** A message from the gateway. It may start with a name, whose case must stay. @param {string} text */
export const sentence = (text) =>
  /^(an?|its?|no|the|there|this|policy|row) /.test(text) ? capital(text) : text;
