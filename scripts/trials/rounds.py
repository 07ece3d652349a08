"""A round: several jobs and a reader at once, one fault, and the checks.

Proxies on both sides of pghold stop one of the four statements at a chosen point, where the
fault strikes. The other three are wherever they happen to be, so a seed repeats the plan
but not the timing.
"""

import asyncio
import os
import signal
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from random import Random

import psycopg

from .aim import Aim, Phase, Point
from .clients import log_in
from .injection import Fault
from .job import Job
from .ledger import RECOVERS, Ledger
from .plan import AGENTS, Plan, draw
from .rig import Rig
from .verdict import Violation, together

ROUND_WITHIN = 180.0


def schedule(random: Random, faults: Sequence[str]) -> Iterator[tuple[str, Point]]:
    """Every fault in turn, each at every point before it meets any again."""
    points = {fault: list[Point]() for fault in faults}
    while True:
        for fault in random.sample(faults, len(faults)):
            points[fault] = points[fault] or random.sample(list(Point), len(Point))
            yield fault, points[fault].pop()


class Trial:
    def __init__(self, rig: Rig, seed: int) -> None:
        self.rig, self.seed, self.ledger = rig, seed, Ledger(rig)
        self.number = 0
        # How many jobs run beside the target.
        self.company = 3
        self.not_undone: list[Job] = []
        self.bystanders: Counter[Phase] = Counter()

    async def round(self, fault: Fault, point: Point, target: Plan | None = None) -> None:
        self.number += 1
        rig, random = self.rig, Random(f"{self.seed}/{self.number}")
        target = target or draw(random, f"t_{self.number}_0_", point)
        aim = Aim(point, target.table.encode(), rig.snapshots, late=random.random() < 0.5)
        jobs = [Job(rig, target, Random(random.random()), aim)]
        for number in range(1, self.company + 1):
            plan = draw(random, f"t_{self.number}_{number}_", None)
            jobs.append(Job(rig, plan, Random(random.random())))
        for job in jobs:
            await job.set_up()

        rig.aim = aim
        try:
            async with asyncio.timeout(ROUND_WITHIN), together() as group:
                reader = group.create_task(self.read(Random(random.random())))
                running = [group.create_task(job.run()) for job in jobs]
                await self.reach(aim, jobs[0], running[0])
                self.bystanders.update(job.phase for job in jobs[1:])
                for job in jobs:
                    job.note("the fault strikes")
                await fault(rig, aim, random)
                aim.struck.set()
                running += [group.create_task(job.undo()) for job in self.not_undone]
                await asyncio.wait(running)
                reader.cancel()
        except TimeoutError:
            stories = ["\n  ".join([str(job.plan), *job.story[-5:]]) for job in jobs]
            raise Violation(RECOVERS, "\n".join(["the round hangs", *stories])) from None
        finally:
            aim.struck.set()
            rig.aim = None

        self.ledger.entries += [entry for job in jobs for entry in job.entries]
        done = [job for job in self.not_undone + jobs if not job.awaits_undo]
        self.not_undone = [job for job in jobs if job.awaits_undo]
        await self.check(random.randrange(len(rig.nodes)), pages=1)
        for job in done:
            with job.telling():
                await job.expect("a finished job's table stays as it is", job.before)
            await rig.witness.execute(f"DROP TABLE IF EXISTS {job.plan.table}")

    async def reach(self, aim: Aim, job: Job, running: asyncio.Task[None]) -> None:
        reached = asyncio.create_task(aim.reached.wait())
        await asyncio.wait([reached, running], return_when=asyncio.FIRST_COMPLETED)
        reached.cancel()
        if not aim.reached.is_set():
            await running
            with job.telling():
                raise Violation("each fault lands at its point", f"{aim.point.name} was not seen")

    async def read(self, random: Random) -> None:
        """A read may fail during a fault, and is never wrong."""
        while True:
            with suppress(psycopg.Error):
                endpoint = random.choice(self.rig.endpoints)
                connection = await log_in(endpoint, random.choice(AGENTS))
                try:
                    for _ in range(20):
                        id_ = random.randint(1, 100)
                        sql = "SELECT square FROM squares WHERE id = %s"
                        rows = await (await connection.execute(sql, [id_])).fetchall()
                        if rows != [(id_ * id_,)]:
                            raise Violation("reads are right", f"{id_} gave {rows}")
                        self.rig.counts["reads"] += 1
                        await asyncio.sleep(0.02)
                finally:
                    await connection.close()
            await asyncio.sleep(0.05)

    async def check(self, node: int, pages: int | None) -> None:
        for server in self.rig.nodes:
            server.check_alive()
        await self.ledger.clear_pending()
        await self.ledger.check_settled(node, pages)
        await self.ledger.check_requests(node, pages)
        await self.ledger.check_chain(node)

    async def finish(self) -> None:
        """Kills every node once more, and checks all that they have stored since the start."""
        await self.ledger.check_unneeded()
        self.age_files()
        for node in self.rig.nodes:
            await node.stop(signal.SIGKILL)
            await node.start()
        for job in self.not_undone:
            await job.undo()
        for number in range(len(self.rig.nodes)):
            await self.check(number, pages=None)
        await self.ledger.check_events()
        await self.ledger.check_files(self.rig.patience)

    def age_files(self) -> None:
        """Spares the trial the minute for which pghold leaves a half-written file to its writer."""
        long_ago = time.time() - 3600
        for path in [*self.rig.snapshots.glob("snap_*/*#*"), *self.rig.snapshots.glob("snap_*")]:
            with suppress(FileNotFoundError):
                os.utime(path, (long_ago, long_ago))
