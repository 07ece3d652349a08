"""The system under the fault script: clients, a proxy, the nodes, a proxy, Postgres."""

from collections import Counter
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory

import httpx
from benchmarks.stack import workplace

from .aim import Aim
from .clients import DATABASE, Answer, Endpoint, Json, call, http_client
from .disk import Disk, small_disk
from .plan import AGENTS
from .proxy import Link, Proxy
from .servers import Node, Postgres, settings
from .verdict import PATIENCE, attempts
from .witness import Witness

# Denied statements are retried on purpose, and nothing may end by running out of time.
POLICY: dict[str, object] = {
    "max_blocked_attempts_per_window": 1_000_000,
    "approval_timeout_seconds": 86_400,
}
SQUARES = "CREATE TABLE squares AS SELECT i AS id, i * i AS square FROM generate_series(1, 100) i"


@dataclass
class Rig:
    disk: Disk
    postgres: Postgres
    witness: Witness
    http: httpx.AsyncClient
    state: Postgres | None = None
    nodes: list[Node] = field(default_factory=list)
    endpoints: list[Endpoint] = field(default_factory=list)
    client_side: list[Proxy] = field(default_factory=list)
    upstream_side: list[Proxy] = field(default_factory=list)
    aim: Aim | None = None
    patience: float = PATIENCE
    counts: Counter[str] = field(default_factory=Counter)

    @property
    def snapshots(self) -> Path:
        return self.disk.seen / "snapshots"

    async def tap_upstream(self, link: Link, chunk: bytes, sent: bool) -> None:
        if self.aim:
            await self.aim.upstream(link, chunk, sent)

    async def tap_downstream(self, link: Link, chunk: bytes, sent: bool) -> None:
        if self.aim:
            await self.aim.downstream(link, chunk, sent)

    async def ask(self, node: int, path: str, body: Json | None = None) -> Answer:
        """Calls a node past the proxy, until it has an answer."""
        endpoint, answer = Endpoint(self.nodes[node].port, self.nodes[node].api), Answer(0, {})

        def why() -> str:
            return f"{path} gives {answer}"

        async for _ in attempts("the API recovers", why, PATIENCE):
            answer = await call(self.http, endpoint, path, body)
            if not answer.is_passing:
                break
        return answer


@asynccontextmanager
async def started(binary: str, nodes: int, rounds: int) -> AsyncIterator[Rig]:
    async with AsyncExitStack() as stack:
        enter = stack.enter_async_context
        folder = stack.enter_context(workplace("pghold-faults-"))
        # Under root, `folder` is another user's, and so is closed to a user namespace.
        own = Path(stack.enter_context(TemporaryDirectory(prefix="pghold-faults-")))
        disk = stack.enter_context(small_disk(own / "disk", 64 + rounds))
        postgres = await enter(Postgres(folder, DATABASE).created())
        witness = await enter(Witness(postgres.owner_url()).opened())
        await witness.execute(SQUARES)
        rig = Rig(disk, postgres, witness, await enter(http_client()))
        upstream = await enter(Proxy(postgres.port, rig.tap_upstream).listening())
        rig.upstream_side.append(upstream)

        flags = ["--upstream", postgres.owner_url(upstream.port), "--threads", "2"]
        flags += ["--snapshots", str(disk.path / "snapshots"), *settings(own, AGENTS, POLICY)]
        if nodes > 1:
            rig.state = await enter(Postgres(folder, "state").created())
            flags += ["--state", rig.state.owner_url()]
        for number in range(nodes):
            name = f"pghold-{number + 1}"
            data = ["--data-dir", str(disk.path / name)]
            node = await enter(
                Node(folder, name, [*disk.launcher, binary], *flags, *data).running()
            )
            wire = await enter(Proxy(node.port, rig.tap_downstream).listening())
            api = await enter(Proxy(node.api, rig.tap_downstream).listening())
            rig.nodes.append(node)
            rig.endpoints.append(Endpoint(wire.port, api.port))
            rig.client_side += [wire, api]
        yield rig
