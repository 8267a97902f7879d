"""The live page: a local server whose answers come from the real engines, run in worker processes."""

from kermack.live.api import Explorer, explore

__all__ = ["Explorer", "explore"]
