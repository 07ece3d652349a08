// What the gateway is doing now, kept current from its event stream.

import { ApiError, get, send } from "./api.js";
import { setClock } from "./time.js";

/** The gateway sends something every 15 seconds. */
const SILENCE_MS = 40_000;
const LONGEST_RETRY_MS = 10_000;

export const live = {
  /** @type {Me} */
  me: { name: "", workspace: "", scopes: [], paused: false, require_denial_reason: false, now: "" },
  /** @type {"connecting" | "live" | "reconnecting"} */
  connection: "connecting",
  /** Oldest first. @type {Map<string, Approval>} */
  pending: new Map(),
  openAlerts: 0,
};

/** @param {string} scope */
export const may = (scope) => live.me.scopes.includes(scope);

export async function identify() {
  live.me = await get("api/v1/whoami");
  setClock(live.me.now);
}

/** @param {Change} change */
async function applyChange({ event, approval }) {
  const everything = event === "connected";
  if (everything || event.startsWith("gateway.")) await identify();
  if (everything || event.startsWith("alert.")) {
    live.openAlerts = /** @type {{alerts: Alert[]}} */ (await get("api/v1/alerts")).alerts.length;
  }
  if (everything) {
    const { pending } = /** @type {{pending: Approval[]}} */ (await get("pending"));
    live.pending = new Map(pending.map((request) => [request.id, request]));
    live.connection = "live";
  }
  if (approval?.status === "pending") live.pending.set(approval.id, approval);
  else if (approval) live.pending.delete(approval.id);
}

/** @returns {AsyncGenerator<Change>} until the stream ends or falls silent */
async function* changes() {
  const abort = new AbortController();
  const watch = () => setTimeout(() => abort.abort(), SILENCE_MS);
  let watchdog = watch();
  try {
    const { body } = await send("api/v1/events", { signal: abort.signal });
    const reader = body?.pipeThrough(new TextDecoderStream()).getReader();
    let [unfinished, event, data] = ["", "", ""];
    for (let chunk; (chunk = (await reader?.read())?.value) !== undefined;) {
      clearTimeout(watchdog);
      watchdog = watch();
      const lines = chunk.split("\n");
      lines[0] = unfinished + lines[0];
      unfinished = lines.pop() ?? "";
      for (const line of lines) {
        if (line.startsWith("event:")) event = line.slice(6).trim();
        else if (line.startsWith("data:")) data += line.slice(5);
        else if (line.trim() === "" && event) {
          if (event === "error") return;
          yield event === "connected" ? { event } : JSON.parse(data);
          [event, data] = ["", ""];
        }
      }
    }
  } finally {
    clearTimeout(watchdog);
    abort.abort();
  }
}

/**
 * Follows the stream, reconnecting, and returns once the token is refused. Events wait while the
 * lists load, so an older list never overwrites a newer event.
 * @param {(change: Change) => void} changed
 */
export async function follow(changed) {
  for (let failures = 0; ; failures++) {
    try {
      for await (const change of changes()) {
        await applyChange(change);
        failures = 0;
        changed(change);
      }
    } catch (error) {
      if (error instanceof ApiError && [401, 403].includes(error.status)) return;
    }
    live.connection = "reconnecting";
    changed({ event: "disconnected" });
    const delay = Math.min(500 * 2 ** failures, LONGEST_RETRY_MS);
    await new Promise((resume) => setTimeout(resume, delay));
  }
}

/**
 * Wraps a load so that only one runs at a time. Calls made meanwhile cause one more load.
 * @param {() => Promise<void>} load which must not fail
 */
export function oneAtATime(load) {
  let [running, again] = [false, false];
  return async () => {
    again = true;
    if (running) return;
    for (running = true; again;) {
      again = false;
      await load();
    }
    running = false;
  };
}
