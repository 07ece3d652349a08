"""What an agent and an operator send, and what they are told."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum
from typing import Any

import httpx
import psycopg

from .servers import HOST, OPERATOR, Connection, connect, token_of, url

DATABASE = "shop"
Json = dict[str, Any]


class Channel(Enum):
    SIMPLE = "simple protocol"
    EXTENDED = "extended protocol"
    RPC = "JSON-RPC"


@dataclass(frozen=True)
class Endpoint:
    """A node's addresses, as its clients dial them."""

    wire: int
    api: int


@dataclass
class Reply:
    """`status` is executed, rolled_back, failed, unknown (it may have committed) or a refusal's."""

    status: str
    detail: Json = field(default_factory=dict)

    @property
    def is_setback(self) -> bool:
        """What a fault may turn any statement into. The agent tries again."""
        if self.status == "blocked":
            return "cannot reach its approval store" in self.detail["message"]
        return self.status in ("failed", "unknown", "recovery_unavailable")

    def __str__(self) -> str:
        return f"{self.status} {self.detail.get('message', '')}".strip()


@dataclass
class Answer:
    """`code` is 0 if the connection failed."""

    code: int
    body: Json

    @property
    def is_passing(self) -> bool:
        """A failure that is worth another try, and leaves open whether the call took effect."""
        return self.code in (0, 429) or self.code >= 500

    def __str__(self) -> str:
        words = (self.body.get(key) for key in ("status", "execution", "error", "message"))
        return " ".join(str(word) for word in (self.code, *words) if word is not None)


def http_client() -> httpx.AsyncClient:
    return httpx.AsyncClient(timeout=None, trust_env=False, limits=httpx.Limits())


async def call(
    http: httpx.AsyncClient,
    endpoint: Endpoint,
    path: str,
    body: Json | None = None,
    by: str = OPERATOR,
) -> Answer:
    """A POST if there is a body, and otherwise a GET."""
    method, headers = "GET" if body is None else "POST", {"Authorization": f"Bearer {token_of(by)}"}
    address = f"http://{HOST}:{endpoint.api}{path}"
    try:
        response = await http.request(method, address, json=body, headers=headers)
    except httpx.TransportError as error:
        return Answer(0, {"message": repr(error)})
    return Answer(response.status_code, response.json() if path != "/metrics" else {})


async def log_in(endpoint: Endpoint, agent: str, wait: bool = False) -> Connection:
    options = "&options=-c%20pghold.mode%3Dwait" if wait else ""
    return await connect(url(agent, token_of(agent), endpoint.wire, DATABASE) + options)


@dataclass
class Sending:
    """One way to send a statement. `%s` in it stands for `value`."""

    agent: str
    sql: str
    value: int | None = None
    channel: Channel = Channel.SIMPLE
    token: str | None = None
    # The end of an explicit transaction: COMMIT or ROLLBACK.
    ending: str | None = None
    # Switches wait mode on, and hears each request's IDs.
    on_hold: Callable[[Json], None] | None = None

    @property
    def text(self) -> str:
        key = "snapshot_id" if (self.token or "").startswith("snap_") else "approval_id"
        return f"/* pghold {key}={self.token} */ {self.sql}" if self.token else self.sql

    async def send(self, http: httpx.AsyncClient, endpoint: Endpoint) -> Reply:
        if self.channel is Channel.RPC:
            return await self.by_rpc(http, endpoint)
        try:
            connection = await log_in(endpoint, self.agent, self.on_hold is not None)
        except psycopg.Error as error:
            return Reply("failed", {"message": str(error).splitlines()[0]})
        try:
            return await self.on(connection)
        finally:
            await connection.close()

    async def on(self, connection: Connection) -> Reply:
        def notice(diagnostic: psycopg.errors.Diagnostic) -> None:
            if self.on_hold and diagnostic.sqlstate == "PH001":
                self.on_hold(json.loads(diagnostic.message_detail or ""))

        connection.add_notice_handler(notice)
        may_commit = self.ending is None
        try:
            if self.ending:
                await connection.execute("BEGIN")
            values = None if self.value is None else [self.value]
            if self.channel is Channel.SIMPLE:
                await psycopg.AsyncClientCursor(connection).execute(self.text, values)
            else:
                # Asking for binary results takes the extended protocol even with no values.
                await connection.execute(self.text, values, binary=True)
            if self.ending:
                may_commit = self.ending == "COMMIT"
                if (await connection.execute(self.ending)).statusmessage != "COMMIT":
                    return Reply("rolled_back")
            return Reply("executed")
        except psycopg.Error as error:
            state = error.sqlstate or ""
            if state.startswith("PH"):
                detail = json.loads(error.diag.message_detail or "")
                return Reply(detail["status"], detail)
            unknown = may_commit and error.diag.severity_nonlocalized != "ERROR"
            message = f"{state} {str(error).splitlines()[0]}"
            return Reply(
                "unknown" if unknown else "failed", {"message": message, "sqlstate": state}
            )
        finally:
            connection.remove_notice_handler(notice)

    async def by_rpc(self, http: httpx.AsyncClient, endpoint: Endpoint) -> Reply:
        arguments: Json = {"query": self.text.replace("%s", "$1")}
        if self.value is not None:
            arguments["params"] = [self.value]
        params = {"name": "execute_query", "arguments": arguments}
        body = {"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": params}
        answer = await call(http, endpoint, "/", body, self.agent)
        if (result := answer.body.get("result")) is None:
            return Reply("failed" if answer.code else "unknown", {"message": str(answer.body)})
        return Reply("unknown" if result.get("outcome_unknown") else result["status"], result)
