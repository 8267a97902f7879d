"""``kermack explore``: a live page, served to this machine until Ctrl-C."""

from __future__ import annotations

import os
import sys
from typing import Annotated

import typer

from kermack.cli.options import JsonOption, ThreadsOption
from kermack.cli.output import say, say_json


def _has_desktop() -> bool:
    """Without one, ``webbrowser`` would start a text browser in the terminal."""
    return sys.platform in ("win32", "darwin") or any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER")))


def command(
    source: Annotated[
        str | None,
        typer.Argument(
            metavar="[MODEL]", help="A catalogue name, or the path of an .epi or SBML file. By default sir."
        ),
    ] = None,
    port: Annotated[
        int, typer.Option("--port", metavar="N", help="The port on 127.0.0.1. By default, any free one.")
    ] = 0,
    no_browser: Annotated[bool, typer.Option("--no-browser", help="Only print the address.")] = False,
    seed: Annotated[int, typer.Option("--seed", metavar="N", help="The seed of the random runs.")] = 1,
    threads: ThreadsOption = None,
    as_json: JsonOption = False,
) -> None:
    """Open a live page on which to edit a model, move its values and see the answers change.

    It is served to this machine only, needs no network, and changes no file. Ctrl-C ends it.

    \b
    Example:
      kermack explore
      kermack explore my-model.epi --no-browser --port 8050
    """
    import webbrowser

    from kermack.live import explore

    with explore(source, port=port, seed=seed, threads=threads) as page:
        if as_json:
            say_json({"url": page.url})
        else:
            say(f"The page is at {page.url}\nKeep this window open while you use it. Ctrl-C ends it.")
        if not no_browser and _has_desktop():
            webbrowser.open(page.url)
        page.wait()
