"""One open page: which worker does each of its requests, and which earlier request that makes stale.

A request is ``{"kind", "id", "origin", ...}`` and holds all that its work needs, so any worker can do it, and a worker
that was ended loses nothing. Each reply carries the ``id`` of its request, and the last is of the kind ``done``.
"""

from __future__ import annotations

import asyncio
import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from kermack.live.opening import Opening
from kermack.live.worker import TooHeavy, Worker

_REST_SECONDS = 0.08  # for which a slider must rest before runs are started

# For each job: its worker, its limit in seconds, and what to do where that is passed.
_LIGHTER = "Try fewer levels, slower rates or a shorter time"
JOBS = {
    "model": ("quick", 30, "Try fewer levels."),
    "columns": ("quick", 30, "Try a smaller file."),
    "curves": ("quick", 20, f"{_LIGHTER}, or use kermack solve."),
    "answers": ("runs", 90, f"{_LIGHTER}, or use kermack report."),
    "fit": ("asked", 300, "Estimate fewer values, or use kermack fit."),
    "download": ("asked", 300, f"{_LIGHTER}, or use kermack report."),
}


class Workers:
    """Curves never wait for runs, and neither waits for a fit. All open pages share the three."""

    def __init__(self) -> None:
        self.by_name = {name: Worker() for name, _, _ in JOBS.values()}

    async def close(self) -> None:
        await asyncio.gather(*(each.close() for each in self.by_name.values()))


class Session:
    def __init__(
        self,
        workers: Workers,
        openings: Sequence[Opening],
        options: Mapping[str, Any],
        send: Callable[[str | bytes], None],
    ) -> None:
        self._workers, self._options, self._send = workers.by_name, options, send
        self._openings = dict(enumerate(openings))
        self._tasks: dict[str, asyncio.Task[None]] = {}
        for name in ("quick", "runs"):
            self._workers[name].start()

    def take(self, request: dict[str, Any]) -> None:
        """Start a request, in place of the last of its kind. With ``cancel``, only end that one."""
        kind = request["kind"]
        if kind not in JOBS:
            raise LookupError(kind)
        if stale := self._tasks.pop(kind, None):
            stale.cancel()
        if not request.get("cancel"):
            opening = self._openings[request["origin"]]
            folder = opening.folder and str(opening.folder)
            job = {**request, **self._options, "id": int(request["id"]), "name": opening.name, "folder": folder}
            self._tasks[kind] = asyncio.create_task(self._answer(job))

    def close(self) -> None:
        for task in self._tasks.values():
            task.cancel()

    async def _answer(self, job: dict[str, Any]) -> None:
        if await self._run(job) and job["kind"] == "curves":
            await asyncio.sleep(_REST_SECONDS)
            await self._run(job | {"kind": "answers"})
        self._say(job, "done")

    async def _run(self, job: dict[str, Any]) -> bool:
        name, seconds, advice = JOBS[job["kind"]]
        try:
            return await self._workers[name].run(job, seconds, self._send, lambda why: self._say(job, "wait", why=why))
        except TooHeavy as reason:
            self._say(job, "error", job=job["kind"], text=f"This is too heavy for the live page: {reason}. {advice}")
            return False

    def _say(self, request: dict[str, Any], kind: str, **more: Any) -> None:
        self._send(json.dumps({"id": request["id"], "kind": kind, **more}))
