"""One held statement on a table of its own, from request to undo.

A job plays the agent and the operator, retries as they would, and keeps its own record of what
each was told. After every step it compares that with the table.
"""

import asyncio
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import contextmanager
from random import Random

from .aim import THE_OPERATORS, Aim, Phase, Point
from .clients import Answer, Endpoint, Json, Reply, Sending, call
from .ledger import DECISIONS, ONCE, RECOVERS, SETTLED, TRUTHFUL, UNAPPROVED, UNDOABLE, Entry
from .plan import Fate, Plan
from .rig import Rig
from .verdict import PATIENCE, Violation, attempts, together

VERBS = {"approved": "approve", "denied": "deny"}


class Job:
    def __init__(self, rig: Rig, plan: Plan, random: Random, aim: Aim | None = None) -> None:
        self.rig, self.plan, self.random, self.aim = rig, plan, random, aim
        self.phase = Phase.RESTING
        self.before = self.after = self.token = ""
        # Every request that the agent has heard of. The last is the current one.
        self.entries: list[Entry] = []
        # The statement that is blocked in wait mode.
        self.waiter: asyncio.Task[Reply] | None = None
        # How each sending that could have committed ended.
        self.outcomes: list[str] = []
        self.story: list[str] = []
        self.began = time.monotonic()

    @property
    def entry(self) -> Entry:
        return self.entries[-1]

    @property
    def awaits_undo(self) -> bool:
        return bool(self.entries) and self.entry.execution == "committed"

    @contextmanager
    def telling(self) -> Iterator[None]:
        try:
            yield
        except Violation as violation:
            violation.add_note("\n  ".join([f"The job: {self.plan}", *self.story[-40:]]))
            raise
        finally:
            self.enter(Phase.RESTING)
            if self.waiter:
                self.waiter.cancel()

    async def set_up(self) -> None:
        witness, table = self.rig.witness, self.plan.table
        await witness.execute(self.plan.setup)
        self.before = await witness.state(table)
        self.after = await witness.state(table, after=self.plan.literal)
        assert self.before != self.after

    async def run(self) -> None:
        with self.telling():
            await asyncio.sleep(self.plan.delay)
            while not await self.pursue():
                self.rig.counts["requests withdrawn by a cut in wait mode"] += 1
        if self.awaits_undo and not self.plan.undoes_later:
            await self.undo()

    async def pursue(self) -> bool:
        """Takes one request to its end. False if it was withdrawn, so that the agent asks anew."""
        await self.request()
        await self.at(Point.PENDING)
        if self.plan.fate is Fate.IGNORED or self.random.random() < 0.3:
            await self.try_in_vain(UNAPPROVED, "approval_required", "approval_invalid")
        await self.expect(UNAPPROVED, self.before)
        if not await self.decide():
            return False
        if self.entry.status == "approved":
            return await self.execute()
        await self.hear_waiter()
        refusal = "denied" if self.entry.status == "denied" else "approval_invalid"
        await self.try_in_vain(UNAPPROVED, refusal)
        if refusal == "denied":
            await self.try_in_vain(UNAPPROVED, refusal, with_token=False)
        await self.expect(UNAPPROVED, self.before)
        return True

    async def request(self) -> None:
        self.enter(Phase.ASKING)
        heard: list[Json] = []
        async for _ in self.retries(RECOVERS):
            if self.plan.waits:
                self.waiter = await self.start_waiting(heard)
                reply = None if heard else await self.hear_waiter()
            else:
                reply = await self.send(None, self.ending())
                heard += [reply.detail] if reply.status == "approval_required" else []
            if heard:
                break
            if reply and not reply.is_setback:
                raise Violation(UNAPPROVED, f"with no approval, the agent was told: {reply}")
        self.entries.append(Entry(heard[0]["approval_id"], self.plan))
        self.token = heard[0].get("snapshot_id") or self.entry.id
        self.note(f"the request is {self.entry.id}")
        self.rig.counts["requests"] += 1

    async def start_waiting(self, heard: list[Json]) -> asyncio.Task[Reply]:
        """Returns once the statement is held, or has failed."""
        held = asyncio.Event()

        def on_hold(detail: Json) -> None:
            heard.append(detail)
            held.set()
            # A cut connection that shared the request has withdrawn it, and this one asks anew.
            if detail["approval_id"] != heard[0]["approval_id"]:
                waiter.cancel()

        sending = self.sending(None, self.ending())
        sending.on_hold = on_hold
        waiter = asyncio.create_task(self.dispatch(sending, self.endpoint(False)))
        waiter.add_done_callback(lambda _: held.set())
        await held.wait()
        return waiter

    async def hear_waiter(self) -> Reply | None:
        if not (waiter := self.waiter):
            return None
        if not (await asyncio.wait([waiter], timeout=PATIENCE))[0]:
            raise Violation("a waiting statement wakes", f"it still waits after {PATIENCE:.0f} s")
        self.waiter = None
        return None if waiter.cancelled() else waiter.result()

    async def decide(self) -> bool:
        self.enter(Phase.DECIDING)
        decisions = {
            Fate.APPROVED: ["approved"],
            Fate.DENIED: ["denied"],
            Fate.CONTESTED: ["approved", "denied"],
            Fate.IGNORED: ["cancelled"],
        }[self.plan.fate]
        async with together() as group:
            calls = {decision: group.create_task(self.tell(decision)) for decision in decisions}
        acknowledged = [decision for decision in decisions if calls[decision].result().code == 200]
        if len(acknowledged) > 1:
            raise Violation(DECISIONS, "an approval and a denial were both acknowledged")
        if acknowledged:
            self.entry.status = acknowledged[0]
            self.rig.counts["decisions acknowledged"] += 1
            await self.at(Point.DECIDED)
        approval = await self.read()
        if self.entry.is_withdrawn(approval) and self.plan.fate is not Fate.IGNORED:
            self.entry.status = "cancelled"
            await self.hear_waiter()
            return False
        # The answer to the call that won may have been lost.
        if not acknowledged and approval["status"] in decisions:
            self.entry.status = approval["status"]
        if approval["status"] != self.entry.status or self.entry.status == "pending":
            raise Violation(DECISIONS, f"it is {approval['status']}; acknowledged: {acknowledged}")
        return True

    async def tell(self, decision: str) -> Answer:
        if decision == "cancelled":
            return await self.operate(f"/api/v1/approvals/{self.entry.id}/cancel", {})
        return await self.operate(f"/{VERBS[decision]}/{self.entry.id}", {"approver": "script"})

    async def execute(self) -> bool:
        self.enter(Phase.RUNNING)
        rehearse = self.plan.rehearses
        async for _ in self.retries(DECISIONS):
            if self.waiter:
                await self.hear_waiter()
            elif rehearse:
                rehearse = False
                await self.send(self.token, "ROLLBACK")
            else:
                # A fault that is aimed at one node must find the statement there.
                endpoint = self.endpoint(False) if self.aim else None
                async with together() as group:
                    for _ in range(self.plan.racers):
                        group.create_task(self.send(self.token, self.ending(), endpoint))
                self.rig.counts["tokens raced"] += self.plan.racers > 1
            if "executed" in self.outcomes:
                await self.at(Point.ANSWERED)
            approval = await self.settled()
            if await self.has_run(approval):
                break
            if self.entry.is_withdrawn(approval):
                self.entry.status = "cancelled"
                return False
            if approval["status"] != "approved":
                raise Violation(DECISIONS, f"it was approved, and is {approval['status']} unused")
        self.entry.execution, self.entry.snapshot = "committed", approval["snapshot_id"]
        self.rig.counts["statements committed"] += 1
        self.rig.counts["commits that the agent never heard of"] += "executed" not in self.outcomes
        await self.replay(self.after)
        return True

    async def settled(self) -> Json:
        async for _ in self.retries(SETTLED):
            if (approval := await self.read())["execution"] != "claimed":
                break
        return approval

    async def has_run(self, approval: Json) -> bool:
        """Whether the table says so, which must be what pghold and the agent were told."""
        state = await self.rig.witness.state(self.plan.table)
        if state not in (self.before, self.after) or self.outcomes.count("executed") > 1:
            raise Violation(ONCE, self.differences(state, self.after))
        ran = state == self.after
        # A sending whose connection was cut may have been running still.
        if ran and approval["execution"] == "unused":
            approval.update(await self.settled())
        told = {"executed", "unknown"} & set(self.outcomes)
        if (not told) if ran else ("executed" in told):
            raise Violation(TRUTHFUL, f"committed: {ran}; the agent was told {self.outcomes}")
        if ran != (approval["execution"] == "committed"):
            raise Violation(TRUTHFUL, f"committed: {ran}; pghold says {approval['execution']}")
        return ran

    async def replay(self, state: str) -> None:
        # Postgres may turn the text away first, if what it names is gone.
        await self.try_in_vain(ONCE, "approval_invalid", "42P01", "42703")
        await self.expect(ONCE, state)
        self.rig.counts["spent tokens replayed"] += 1

    async def undo(self) -> None:
        with self.telling():
            await self.expect(ONCE, self.after)
            self.enter(Phase.UNDOING)
            path = f"/api/v1/approvals/{self.entry.id}/undo"
            async for _ in self.retries(UNDOABLE):
                answer = await self.operate(path, {}, UNDOABLE)
                if answer.code == 200 or answer.body.get("error") == "already_undone":
                    break
            self.enter(Phase.RUNNING)
            await self.expect(UNDOABLE, self.before)
            self.entry.execution = "undone"
            self.rig.counts["statements undone and compared"] += 1
            if (again := await self.operate(path, {})).body.get("error") != "already_undone":
                raise Violation(ONCE, f"a second undo gave {again}")
            await self.replay(self.before)

    async def try_in_vain(self, promise: str, *refusals: str, with_token: bool = True) -> None:
        async for _ in self.retries(RECOVERS):
            sending = self.sending(self.token if with_token else None, None)
            reply = await sending.send(self.rig.http, self.endpoint(False))
            self.note(f"a sending that must be refused: {reply}")
            if reply.status in refusals or reply.detail.get("sqlstate") in refusals:
                self.rig.counts["sendings refused as they should be"] += 1
                return
            if not reply.is_setback:
                raise Violation(promise, f"expected {refusals[0]}, and got: {reply}")

    async def expect(self, promise: str, expected: str) -> None:
        # A statement that waits for its decision has the lock that Postgres took to parse it.
        state = await self.rig.witness.state(self.plan.table, patient=self.waiter is None)
        if state != expected:
            raise Violation(promise, self.differences(state, expected))

    def differences(self, state: str, expected: str) -> str:
        return f"{self.plan.table} holds\n  {state}\nand should hold\n  {expected}"

    def ending(self) -> str | None:
        return "COMMIT" if self.plan.explicit else None

    def sending(self, token: str | None, ending: str | None) -> Sending:
        plan = self.plan
        return Sending(plan.agent, plan.sql, plan.value, plan.channel, token, ending)

    async def send(
        self, token: str | None, ending: str | None, endpoint: Endpoint | None = None
    ) -> Reply:
        return await self.dispatch(self.sending(token, ending), endpoint or self.endpoint(False))

    async def dispatch(self, sending: Sending, endpoint: Endpoint) -> Reply:
        reply = await sending.send(self.rig.http, endpoint)
        self.note(f"sent, {'with' if sending.token else 'without'} the token: {reply}")
        if sending.token or sending.on_hold:
            self.outcomes.append(reply.status)
        self.rig.counts["transactions rolled back"] += reply.status == "rolled_back"
        return reply

    async def read(self) -> Json:
        answer = await self.rig.ask(self.node(), f"/api/v1/approvals/{self.entry.id}")
        self.note(f"pghold says: {answer}")
        if answer.code != 200:
            raise Violation(DECISIONS, f"{self.entry.id} is gone: {answer}")
        return answer.body

    async def operate(self, path: str, body: Json, promise: str = RECOVERS) -> Answer:
        async for _ in self.retries(promise):
            answer = await call(self.rig.http, self.endpoint(True), path, body)
            self.note(f"{path}: {answer}")
            if not answer.is_passing:
                break
        return answer

    def node(self) -> int:
        return self.random.randrange(len(self.rig.endpoints))

    def endpoint(self, of_operator: bool) -> Endpoint:
        node = self.node()
        if self.aim and of_operator == (self.aim.point in THE_OPERATORS):
            self.aim.node = node
        return self.rig.endpoints[node]

    def retries(self, promise: str) -> AsyncIterator[None]:
        return attempts(promise, lambda: self.story[-1].split(" ", 2)[-1], self.rig.patience)

    def enter(self, phase: Phase) -> None:
        self.phase = phase
        if self.aim:
            self.aim.phase = phase

    async def at(self, point: Point) -> None:
        if self.aim:
            await self.aim.at(point)

    def note(self, line: str) -> None:
        if not self.story or not self.story[-1].endswith(line):
            self.story.append(f"{time.monotonic() - self.began:.3f} s {line}")
