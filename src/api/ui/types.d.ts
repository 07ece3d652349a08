// The API's answers, as docs/api.md gives them, and the dashboard's own shapes.

type Level = "SAFE" | "LOW" | "MEDIUM" | "HIGH" | "IMPACT_CRITICAL" | "CRITICAL";
type Tone = "good" | "warn" | "bad" | "info" | "plain";
type Child = Node | string | false | null | undefined | Child[];

interface Me {
  name: string;
  workspace: string;
  scopes: string[];
  paused: boolean;
  require_denial_reason: boolean;
  now: string;
}

interface TableImpact {
  name: string;
  effect: string;
  via: string | null;
  columns: string[];
  rows: number | null;
  exact: boolean;
  at_most: number | null;
  covers: "these rows" | "this many rows" | "any number of rows" | null;
  table_rows: number | null;
  percent: number | null;
  lock: string | null;
  lock_blocks: string | null;
  rewrite: boolean | null;
  sample: { columns: string[]; rows: (string | null)[][] } | null;
}

interface Impact {
  tables: TableImpact[];
  complete: boolean;
  recoverable: boolean;
  dependents: { kind: string; name: string }[];
  dependent_count: number;
}

interface Approval {
  id: string;
  code: string;
  status: "pending" | "approved" | "denied" | "expired" | "cancelled";
  agent_id: string;
  database: string;
  sql: string;
  modified_sql: string | null;
  parameters: (string | null)[];
  operation: string;
  risk_level: Level;
  reasons: string[];
  impact: Impact;
  snapshot_id: string | null;
  snapshot_removed: boolean;
  approvals_required: number;
  approved_by: { name: string; approver: string | null; at: string; note: string | null }[];
  automatic: boolean;
  grant_id: string | null;
  created_at: string;
  expires_at: string;
  decided_by: string | null;
  approver: string | null;
  decided_at: string | null;
  note: string | null;
  lifted_at: string | null;
  execution: "unused" | "claimed" | "committed" | "undone";
  executed_at: string | null;
  undone_at: string | null;
}

interface Agent {
  id: string;
  has_token: boolean;
  strikes: number;
  strike_limit: number;
  pending: number;
  grants: number;
  quarantine: {
    since: string;
    until: string | null;
    by: string | null;
    reason: string | null;
  } | null;
}

interface Grant {
  id: string;
  status: "active" | "revoked" | "ended";
  scope: "statement" | "connection" | "time";
  agent_id: string;
  database: string;
  sql: string;
  up_to: Level;
  approval_id: string;
  created_by: string;
  created_at: string;
  expires_at: string | null;
}

interface Suggestion {
  agent_id: string;
  operation: string;
  approved: number;
  denied: number;
  kind: string | null;
  message: string | null;
  rule: object | null;
  applied: boolean;
}

interface Alert {
  id: string;
  kind: string;
  agent_id: string | null;
  message: string;
  created_at: string;
  acknowledged_by: string | null;
  acknowledged_at: string | null;
}

interface UndoReport {
  statements: {
    code: string;
    sql: string;
    changes: { kind: string; name: string; action: string; rows: number | null }[];
  }[];
  not_covered: { code: string; sql: string; reason: string }[];
  notes: string[];
  warnings: string[];
  undo_id: string | null;
}

interface Failure {
  error: string;
  message: string;
  force_helps?: boolean;
  conflicts?: { table: string; message: string }[];
}

interface Operation {
  id: string;
  state: "running" | "done" | "failed";
  progress: { phase: string; rows_done: number; rows_total: number };
  result: unknown;
}

/** An event of the stream. `connected` has only its name: anything may have changed. */
interface Change {
  event: string;
  approval?: Approval | null;
}

interface View {
  element: HTMLElement;
  /** Follows the part of the address after the view's name. */
  open?(id: string): void;
  changed(change: Change): void;
}
