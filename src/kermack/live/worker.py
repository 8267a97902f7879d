"""The server's side of a worker: a process that does one job at a time, and can always be stopped.

Stale work is interrupted as by Ctrl-C. A process that does not heed that, or passes its time limit, is killed, and the
next job starts another. A thread could not be killed, and a model that used up the memory would take the page with it.
"""

from __future__ import annotations

import asyncio
import json
import os
import sys
import time
from asyncio.subprocess import PIPE, Process
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

_GRACE_SECONDS = 3  # in which a job must stop once it is stale
_POLL_SECONDS = 0.25
_MOST_LINE_BYTES = 2**28


class TooHeavy(Exception):
    """The job's process has been ended. The message says why, as part of a sentence."""


@dataclass
class _Turn:
    seconds_left: float
    is_stale: bool = False


class Worker:
    """See ``worker_process`` for the lines that pass between the two."""

    def __init__(self) -> None:
        self._process: asyncio.Task[Process] | None = None
        self._lock = asyncio.Lock()
        self._serving: asyncio.Task[bool] | None = None
        self._pause = ""
        self._watchers: list[Callable[[str], None]] = []

    def start(self) -> asyncio.Task[Process]:
        if self._process is None:
            # The process finds its modules where this one did. Multiprocessing would run the user's script again.
            paths = os.pathsep.join([*filter(None, sys.path), str(Path(__file__).parents[2])])
            environment = os.environ | {"PYTHONPATH": paths, "MPLBACKEND": "agg"}
            command = sys.executable, "-P", "-m", "kermack.live.worker_process"
            self._pause = "starting"
            self._process = asyncio.create_task(
                asyncio.create_subprocess_exec(
                    *command, stdin=PIPE, stdout=PIPE, env=environment, limit=_MOST_LINE_BYTES, start_new_session=True
                )
            )
        return self._process

    async def run(
        self, job: Mapping[str, Any], seconds: float, take: Callable[[bytes], None], watch: Callable[[str], None]
    ) -> bool:
        """Do a job in its turn, ``take`` each reply, and say whether it succeeded. Cancelling this stops the job.

        Starting and compiling are not counted in ``seconds``. ``watch`` is told of each by that word, and of its end
        by an empty one.
        """
        self._watchers.append(watch)
        try:
            if self._pause:
                watch(self._pause)
            await self._lock.acquire()
            turn = _Turn(seconds)
            self._serving = serving = asyncio.create_task(self._serve(job, turn, take))
            serving.add_done_callback(lambda _: self._lock.release())
            try:
                return await asyncio.shield(serving)
            except asyncio.CancelledError:
                turn.is_stale, turn.seconds_left = True, min(turn.seconds_left, _GRACE_SECONDS)
                if not serving.done() and self._process and self._process.done():
                    _write(self._process.result(), "cancel")
                raise
        finally:
            self._watchers.remove(watch)

    async def _serve(self, job: Mapping[str, Any], turn: _Turn, take: Callable[[bytes], None]) -> bool:
        seconds, process = turn.seconds_left, await self.start()
        if process.returncode is not None:
            await self._kill()
            process = await self.start()
        if turn.is_stale:
            return False
        assert process.stdout is not None
        _write(process, json.dumps(job))
        reason = f"it was stopped after {seconds:g} seconds"
        while turn.seconds_left > 0:
            began, line = time.monotonic(), None
            try:
                line = await asyncio.wait_for(process.stdout.readline(), _POLL_SECONDS)
            except TimeoutError:
                pass
            except ValueError:
                reason = "its answer is too large"
                break
            turn.seconds_left -= 0 if self._pause else time.monotonic() - began
            if line is None:
                continue
            if not line.endswith(b"\n"):
                reason = "its process ended, most likely for want of memory"
                break
            if line.startswith(b"{"):
                if not turn.is_stale:
                    take(line)
            elif (word := line.decode().strip()) in ("succeeded", "failed"):
                return word == "succeeded"
            else:
                self._pause = "" if word == "ready" else word
                for watch in self._watchers:
                    watch(self._pause)
        await self._kill()
        if turn.is_stale:
            return False
        raise TooHeavy(reason)

    async def _kill(self) -> None:
        starting, self._process, self._pause = self._process, None, ""
        if starting is not None:
            process = await starting
            with suppress(ProcessLookupError):
                process.kill()
            if process.stdin is not None:
                process.stdin.close()
            await process.wait()

    async def close(self) -> None:
        if self._serving is not None:
            self._serving.cancel()
        await self._kill()


def _write(process: Process, line: str) -> None:
    if process.stdin is not None and not process.stdin.is_closing():
        process.stdin.write(f"{line}\n".encode())
