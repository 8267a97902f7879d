"""The worker's own side: jobs come in on standard input, and replies go out on standard output, one to a line.

A line in is a job as JSON, or ``cancel`` for the last job. A line out is a reply as JSON; ``succeeded`` or ``failed``,
which ends a job; or ``compiling`` or ``ready``. The process ends with its input, so it never outlives the server.
"""

from __future__ import annotations

import _thread
import gc
import json
import os
import queue
import signal
import sys
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from types import FrameType
from typing import Any, BinaryIO

from numba.core import event

from kermack.live.jobs import replies

# An interrupt inside these could leave half a module or half a kernel, and the next job needs their work anyway.
_DELICATE = ("importlib", "_frozen_importlib", "numba", "llvmlite")
_NUDGE_SECONDS = 0.01


@dataclass
class _Job:
    request: dict[str, Any]
    is_stale: bool = False
    is_interruptible: bool = False
    is_over: threading.Event = field(default_factory=threading.Event)


def _is_delicate(frame: FrameType | None) -> bool:
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] not in _DELICATE:
        frame = frame.f_back
    return frame is not None


class _Process(event.Listener):
    def __init__(self, out: BinaryIO) -> None:
        self._out, self._jobs = out, queue.SimpleQueue[_Job]()
        self._job = _Job({})
        self._job.is_over.set()
        self._compiling = 0

    def _say(self, line: str) -> None:
        try:
            self._out.write(f"{line}\n".encode())
            self._out.flush()
        except OSError:
            os._exit(0)

    def on_start(self, _: event.Event) -> None:
        self._compiling += 1
        if self._compiling == 1:
            self._say("compiling")

    def on_end(self, _: event.Event) -> None:
        self._compiling -= 1
        if not self._compiling:
            self._say("ready")

    def _listen(self) -> None:
        last = self._job
        for line in sys.stdin.buffer:
            if line.startswith(b"{"):
                self._jobs.put(last := _Job(json.loads(line)))
            else:
                last.is_stale = True
                threading.Thread(target=self._nudge, args=(last,), daemon=True).start()
        os._exit(0)

    def _nudge(self, job: _Job) -> None:
        while not job.is_over.is_set():
            _thread.interrupt_main()
            time.sleep(_NUDGE_SECONDS)

    def _interrupt(self, _: int, frame: FrameType | None) -> None:
        job = self._job
        if job.is_stale and job.is_interruptible and not _is_delicate(frame):
            job.is_interruptible = False  # Once is enough, and a second would break into the clearing up.
            raise KeyboardInterrupt

    def _until_stale(self, job: _Job) -> Iterator[dict[str, Any]]:
        """The job's replies. It can be interrupted while it makes one, and not while one is being sent."""
        pending = replies(job.request)
        try:
            while not job.is_stale:
                job.is_interruptible = True
                reply = next(pending, None)
                job.is_interruptible = False
                if reply is None:
                    break
                yield reply
        except KeyboardInterrupt:
            pass
        finally:
            pending.close()

    def work(self) -> None:
        signal.signal(signal.SIGINT, self._interrupt)
        event.register("numba:compile", self)
        threading.Thread(target=self._listen, daemon=True).start()
        self._say("ready")
        while True:
            self._job = job = self._jobs.get()
            failed = False
            for reply in self._until_stale(job):
                failed |= reply["kind"] == "error"
                self._say(json.dumps({"id": job.request["id"], **reply}, allow_nan=False))
            job.is_over.set()
            self._say("failed" if failed or job.is_stale else "succeeded")


def main() -> None:
    out = os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # What a library prints must not pass for a reply.
    gc.freeze()  # A search for garbage among Numba's objects would show as a stutter.
    gc.set_threshold(100_000)
    _Process(out).work()


if __name__ == "__main__":
    main()
