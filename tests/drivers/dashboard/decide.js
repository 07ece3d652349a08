// Hold, approve and undo through a proxy, with agents whose text is awkward to show.

import assert from "node:assert/strict";
import {
  PROXIED,
  agent,
  call,
  controls,
  database,
  finish,
  open,
  outage,
  reread,
  value,
} from "./stage.js";

const TABLE = `"<img src=x onerror=alert(1)>"`;
await database.query(`
  CREATE TABLE ${TABLE} (id int PRIMARY KEY, "<u>note" text);
  INSERT INTO ${TABLE} VALUES (1, '<script>alert(2)</script>'), (2, U&'a\\202Eb')`);
const [bot, migrator] = [await agent("catalog-bot"), await agent("migrator")];
const drop = await bot.hold(
  `DROP TABLE /* <b>tidy</b> \u202E\u200B */${" ".repeat(500)}${TABLE}${"\n".repeat(300)}CASCADE`,
);

// A link from a notification survives signing in.
const page = await open(`${PROXIED}#/approvals/${drop.id}`);
const { button, confirm, dialog, request, see, show, signIn } = controls(page);
const press = (/** @type {string} */ key) => page.keyboard.press(key);
await signIn("nobody");
await see("does not know this token");
await signIn("migrator");
await see("lacks the scope approval:read");
await signIn("admin");
await see("Drops", request);
assert.equal(await page.evaluate(() => localStorage.length), 0);

// Markup stays text, and nothing is invisible or out of sight.
assert.deepEqual(await request.locator(".lines > code").allTextContents(), [
  `DROP TABLE /* <b>tidy</b> U+202EU+200B */500 spaces${TABLE}`,
  "299 blank lines",
  "CASCADE",
]);
assert.match(
  await request.locator(".node-head code").innerText(),
  /<img src=x onerror=alert\(1\)>/,
);
assert.deepEqual(await request.locator("th, td").allTextContents(), [
  "id",
  "<u>note",
  "1",
  "<script>alert(2)</script>",
  "2",
  "aU+202Eb",
]);
assert.equal(await page.locator("main :is(img, b, u, script)").count(), 0);
assert.doesNotMatch(await page.content(), /[\u202E\u200B]/);
const policy = (await fetch(PROXIED)).headers.get("content-security-policy");
assert.match(
  policy ?? "",
  /script-src 'self';.*frame-ancestors 'none';.*require-trusted-types-for/,
);

// The highlighter takes 42 for code just when Postgres does.
for (const text of [
  "/* /* */ , 42 */",
  "/* /* */ */ , 42",
  "/*/ , 42 */",
  "--\r, 42",
  "--\u2028, 42",
  "--\f, 42",
  ", '--', 42",
  `AS "--", 42`,
  String.raw`, E'\', 42 --'`,
  String.raw`, E'\\', 42 --'`,
  ", E'a' --\n'\\', 42 --'",
  ", 'it''s, 42 --'",
  ", $a$ $b$ -- $a$, 42",
  "AS a$$, 42 --$$",
  ", $é$/*$é$, 42 --*/",
  "+/* , 42 */ 1",
  String.raw`, name'\\', 42`,
]) {
  const sql = `SELECT 1 ${text}`;
  const isCode = (await database.query({ text: sql, rowMode: "array" })).rows[0].includes(42);
  const tokens = await page.evaluate(
    async ([url, sql]) => [...(await import(url)).tokens(sql)],
    [`${PROXIED}/lexer.js`, sql],
  );
  assert.equal(
    tokens.some(([kind, text]) => kind === "number" && text === "42"),
    isCode,
    sql,
  );
  assert.equal(tokens.map(([, text]) => text).join(""), sql);
}

// Approve by keyboard; the agent runs it; undo, after a dry run that changes nothing.
await call("second", `approve/${drop.id}`, {});
await see("1 of 2 approvals (second)", request);
await press("a");
await press("Enter");
await see("Waiting for the agent", request);
await bot.run(drop);
await button("Undo…").click();
await see("Recreated", dialog);
assert.equal(await value(`SELECT to_regclass('${TABLE}')`), null);
await button("Undo now").click();
await see("The undo is complete", dialog);
assert.equal(await page.locator("dialog img").count(), 0);
await confirm("Close");
await see("Its changes were taken back", request);
assert.equal(await value(`SELECT count(*) FROM ${TABLE}`), "2");

// Updates move no row, change no open request, and wipe nothing typed.
const [first, second] = [
  await bot.hold("DELETE FROM orders WHERE id = 1"),
  await migrator.hold("DELETE FROM orders WHERE id = $1", [2]),
];
const row = (/** @type {Approval} */ { id }) => page.locator(`[data-id="${id}"]`);
await row(second).click();
await see("'2'", request);
const place = await row(second).boundingBox();
await press("d");
await page.keyboard.type("keep a ");
await call("second", `api/v1/approvals/${first.id}/cancel`, {});
const third = await bot.hold("UPDATE orders SET quantity = 9 WHERE id = 3");
await row(third).waitFor();
await page.keyboard.type("deal");
assert.deepEqual(await row(second).boundingBox(), place);
await confirm("Deny");
assert.equal((await reread(second)).note, "keep a deal");
await button("Lift denial…").click();
await confirm("Lift the denial");
await see("Denial lifted", row(second));

// A refused edit keeps its text. An accepted one runs, and its undo meets a conflict.
await press("j");
await see(third.code, request);
await press("e");
await dialog.getByLabel("Statement").fill("DROP TABLE orders");
await press("Control+Enter");
await dialog.getByRole("alert").waitFor();
assert.equal(await dialog.getByLabel("Statement").inputValue(), "DROP TABLE orders");
await dialog.getByLabel("Statement").fill("UPDATE orders SET quantity = 7 WHERE id = 3");
await confirm("Approve the edit");
await see("What the agent sent", request);
await bot.run(third);
assert.equal(await value("SELECT quantity FROM orders WHERE id = 3"), 7);
await database.query("UPDATE orders SET quantity = 8 WHERE id = 3");
await button("Undo…").click();
await see("Later changes are in the way", dialog);
await button("Preview overwriting them").click();
await button("Overwrite and undo").click();
await see("The undo is complete", dialog);
await confirm("Close");
assert.equal(await value("SELECT quantity FROM orders WHERE id = 3"), 4);

// An approval is for the rows shown, unless the operator chooses their number.
const moving = await bot.hold("UPDATE orders SET quantity = 1 WHERE id = 7");
await show(moving);
await see("An approval is for these rows", request);
await press("a");
await dialog.getByLabel("This many rows").check();
await confirm("Approve");
await see("An approval is for this many rows", request);

// The first of two approvers edits the open request. It cannot be approved before the edit is shown.
const wide = await bot.hold("DELETE FROM orders WHERE id > 10");
await show(wide);
await see("0 of 2 approvals", request);
await call("second", `approve/${wide.id}`, { modified_sql: "DELETE FROM orders WHERE id > 20" });
await button("Show the edit").waitFor();
assert.equal(await request.getByRole("button").count(), 1);
await button("Show the edit").click();
await see("1 of 2 approvals (second)", request);
await button("Approve once").click();
await see("Waiting for the agent", request);
assert.equal((await bot.run(wide)).rowCount, 40);

// What arrives during an outage is there afterwards. Approving all covers only what was listed.
/** @type {Approval[]} */
const batch = [];
await outage(async () => {
  await see("Reconnecting");
  for (const id of [4, 5]) batch.push(await migrator.hold(`DELETE FROM orders WHERE id = ${id}`));
});
await button("Approve all").first().click();
const late = await migrator.hold(
  String.raw`DELETE FROM users WHERE email = '\' /* ${"x ".repeat(200_000)}*/ AND id = 0`,
);
await row(late).waitFor();
await confirm("Approve 2 requests");
const statuses = await Promise.all(
  [...batch, late].map(async (each) => (await reread(each)).status),
);
assert.deepEqual(statuses, ["approved", "approved", "pending"]);

// Large SQL is drawn in parts, and text that reads in two ways is not coloured as a comment.
await show(late);
await see(/Not shown yet: 39\d,\d+ more characters/, request);
await see("standard_conforming_strings", request);
assert.equal(await request.locator(".comment").count(), 0);

// On one line, code after a comment in a body does not become part of the comment.
const block = await bot.hold("DO $$ BEGIN -- tidy\nDELETE FROM orders WHERE id = 6; END $$");
await see("-- tidy\\n DELETE", row(block));

// A token is offered only what its scopes allow.
await button("admin").click();
await button("Sign out").click();
await signIn("viewer");
await see(late.code, request);
assert.deepEqual(await page.getByRole("button").allTextContents(), [
  "Keys?",
  "viewer",
  "Show more",
]);

await finish();
