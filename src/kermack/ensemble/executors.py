"""``executor``: checking one, counting its workers, explaining its failures, and reaching a Dask scheduler."""

from __future__ import annotations

import logging
import sys
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import contextmanager
from typing import Any

from kermack._version import __version__
from kermack.errors import KermackError, ModelError, UnsupportedError, import_extra

_CONNECT_SECONDS = 3


class ExecutorError(KermackError):
    """The executor, its scheduler or its workers failed. The model is not at fault."""


def dask_client(executor: Any) -> Any:
    """The Dask client that an executor is or stands for, if any. Whoever has one has imported Dask already."""
    kind = getattr(sys.modules.get("distributed"), "Client", ())
    return next((each for each in (executor, getattr(executor, "_client", None)) if isinstance(each, kind)), None)


def check_executor(executor: Any) -> Any:
    if executor is not None and (isinstance(executor, type) or not callable(getattr(executor, "submit", None))):
        raise ModelError(
            f"executor must be a Dask client or a concurrent.futures executor, not {executor!r:.60}. "
            "Pass distributed.Client(address or cluster) or ProcessPoolExecutor(), or leave it out for threads."
        )
    if (client := dask_client(executor)) is not None and client.asynchronous:
        raise UnsupportedError("executor cannot be an asynchronous Dask client. Make one without asynchronous=True.")
    return executor


def count_workers(executor: Any, otherwise: int) -> int:
    """How many batches an executor can do at once. The standard ones tell only by a private name."""
    if (client := dask_client(executor)) is None:
        count = getattr(executor, "_max_workers", None)
        return count if isinstance(count, int) else otherwise
    require_open(client)
    with explained():
        return sum(client.nthreads().values())


def require_open(client: Any) -> None:
    if client.status != "running":
        raise ExecutorError(
            "The Dask client is closed or has lost its scheduler. Check that the scheduler is running, and "
            "connect again with distributed.Client(address)."
        )


@contextmanager
def explained() -> Iterator[None]:
    """Turn whatever an executor raises into an error that gives the cause and the fix."""
    try:
        yield
    except KermackError:
        raise
    except Exception as error:
        raise ExecutorError(_explanation(error)) from error


def _explanation(error: Exception) -> str:
    if isinstance(error, ImportError) or (isinstance(error, AttributeError) and "kermack" in str(error)):
        return (
            f"A worker cannot load kermack {__version__} ({error}). Install that version in the Python of every "
            f'worker: pip install "kermack=={__version__}"'
        )
    if isinstance(error, BrokenExecutor):
        return (
            "A worker of the pool died, which breaks the pool for good, so make a new one. The worker may have run "
            "out of memory. In a script, start the pool under: if __name__ == '__main__':"
        )
    if isinstance(error, CancelledError):
        return (
            "The runs were cancelled: the executor was shut down, or it lost its scheduler. Start or connect a new one."
        )
    if type(error).__name__ == "KilledWorker":
        return (
            "Several Dask workers died in turn on the same runs. They may be out of memory: give them more, or keep "
            "less with record=[...]. Their logs have the cause."
        )
    return (
        f"The executor could not do the runs ({type(error).__name__}: {error}). "
        "Check that it is still open, or leave executor out to use threads."
    )


@contextmanager
def connected(address: str | None) -> Iterator[Any]:
    """A client of the Dask scheduler at ``address`` for as long as it is needed, or None without an address."""
    if address is None:
        yield None
        return
    distributed = import_extra("distributed", "dask", "--scheduler")
    example = "such as tcp://127.0.0.1:8786"
    if not address.strip():  # Dask would start a cluster of its own
        raise ModelError(f"--scheduler is empty. Give the address of a Dask scheduler, {example}.")
    try:
        client = distributed.Client(address.strip(), timeout=_CONNECT_SECONDS, set_as_default=False)
    except (ValueError, TypeError) as error:
        raise ModelError(f"Cannot use --scheduler {address!r} ({error}). Give an address {example}.") from error
    except Exception as error:
        raise ExecutorError(
            f"Cannot reach a Dask scheduler at {address} ({error}). Check the address and that the scheduler is "
            "running ('dask scheduler' starts one), or leave --scheduler out to use this machine's threads."
        ) from error
    logging.disable(logging.ERROR)  # Dask would bury the error for a lost scheduler under its own tracebacks
    try:
        yield client
    finally:
        client.close()
        logging.disable(logging.NOTSET)
