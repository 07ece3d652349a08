// Finds where strings, names and comments end, by the rules of pghold's SQL lexer. Operators trust
// the highlighting, so it stops wherever Postgres could read the text in two ways.

/** @typedef {"plain" | "keyword" | "danger" | "string" | "name" | "number" | "comment" | "unsure"} Kind */

const DANGEROUS = new Set("cascade delete drop revoke truncate".split(" "));
const KEYWORDS = new Set(
  `add all alter analyze and any as asc begin between by call case cast check column commit
  concurrently conflict constraint copy create cross database default desc distinct do else end
  except execute exists false for foreign from full function grant group having if ilike in index
  inner insert intersect interval into is join key lateral left like limit lock matched materialized
  merge not nothing null offset on only or order outer owner partition policy primary procedure
  references refresh rename replace restrict returning returns right role rollback schema select
  sequence set table then to trigger true type union unique update using vacuum values view when
  where with`.split(/\s+/),
);

const WORD = /[A-Za-z_\x80-\uFFFF][\w$\x80-\uFFFF]*/y;
const NUMBER = /\$\d+|(?:\d+(?:\.(?!\.)\d*)?|\.\d+)(?:[eE][+-]?\d+)?/y;
const DOLLAR_TAG = /\$(?:[A-Za-z_\x80-\uFFFF][\w\x80-\uFFFF]*)?\$/y;
const STRING_START = /(?:[eEbBxXnN]|[uU]&)?'/y;
const LINE_COMMENT = /--[^\n\r]*/y;
const SPACE = /[ \t-\r]+/y;

/** @param {RegExp} pattern @param {string} sql @param {number} at */
function match(pattern, sql, at) {
  pattern.lastIndex = at;
  return pattern.exec(sql)?.[0] ?? "";
}

/** @param {string} sql @param {number} at */
function commentEnd(sql, at) {
  const edge = /\/\*|\*\//g;
  edge.lastIndex = at + 2;
  for (let depth = 1; depth > 0;) {
    const found = edge.exec(sql);
    if (!found) return sql.length;
    depth += found[0] === "/*" ? 1 : -1;
  }
  return edge.lastIndex;
}

/** @param {string} sql @param {number} open @param {"bare" | "doubled" | "backslashes"} quoting */
function quoteEnd(sql, open, quoting) {
  const quote = sql[open];
  for (let at = open + 1; at < sql.length; at++) {
    if (sql[at] === "\\" && quoting === "backslashes") at++;
    else if (sql[at] === quote && (quoting === "bare" || sql[++at] !== quote)) {
      return quoting === "bare" ? at + 1 : at;
    }
  }
  return sql.length;
}

/**
 * Each token's kind and text, lazily. Together they are the whole text.
 * @param {string} sql @returns {Generator<[Kind, string], void>}
 */
export function* tokens(sql) {
  // A string goes on, with its prefix, at a quote after a line break, space and `--` comments.
  let lastPrefix = "";
  let broken = false;
  for (let at = 0; at < sql.length;) {
    /** @type {Kind} */
    let kind = "plain";
    let end = at + 1;
    let prefix = "";
    let found;
    if ((found = match(SPACE, sql, at) || match(LINE_COMMENT, sql, at))) {
      broken ||= /[\n\r]/.test(found);
      at += found.length;
      yield [found[0] === "-" ? "comment" : "plain", found];
      continue;
    } else if (sql.startsWith("/*", at)) {
      [kind, end] = ["comment", commentEnd(sql, at)];
    } else if ((found = match(STRING_START, sql, at))) {
      const open = at + found.length - 1;
      prefix = (found === "'" && broken && lastPrefix) || found[0].toLowerCase();
      const quoting = prefix === "e" ? "backslashes" : "bx".includes(prefix) ? "bare" : "doubled";
      [kind, end] = ["string", quoteEnd(sql, open, quoting)];
      // The agent's connection may have standard_conforming_strings on or off.
      if ("n'".includes(prefix) && end !== quoteEnd(sql, open, "backslashes")) {
        [kind, end] = ["unsure", sql.length];
      }
    } else if (sql[at] === '"') {
      [kind, end] = ["name", quoteEnd(sql, at, "doubled")];
    } else if ((found = match(DOLLAR_TAG, sql, at))) {
      // The body is often code, so only its tags look like a string.
      const close = sql.indexOf(found, at + found.length);
      yield ["string", found];
      yield ["plain", sql.slice(at + found.length, close < 0 ? sql.length : close)];
      if (close < 0) return;
      [kind, at, end] = ["string", close, close + found.length];
    } else if ((found = match(WORD, sql, at))) {
      const word = /^[a-z]{2,12}$/i.test(found) ? found.toLowerCase() : "";
      kind = DANGEROUS.has(word) ? "danger" : KEYWORDS.has(word) ? "keyword" : "plain";
      end = at + found.length;
    } else if ((found = match(NUMBER, sql, at))) {
      [kind, end] = ["number", at + found.length];
    }
    yield [kind, sql.slice(at, end)];
    [at, lastPrefix, broken] = [end, prefix, false];
  }
}
