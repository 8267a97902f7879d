"""``kermack with-r0``: the model in which one parameter is scaled to give an R0."""

from pathlib import Path
from typing import Annotated

import typer

from kermack.cli.check import export
from kermack.cli.options import HostsOption, InfectedOption, JsonOption, ModelArgument, SetOption, load_model
from kermack.cli.output import check_out, say, say_json


def command(
    source: ModelArgument,
    value: Annotated[float, typer.Argument(metavar="R0", help="The R0 that is wanted.")],
    by: Annotated[str, typer.Option("--by", metavar="NAME", help="The parameter to scale.")] = "beta",
    settings: SetOption = None,
    infected: InfectedOption = None,
    hosts: HostsOption = None,
    out: Annotated[
        Path | None,
        typer.Option("--out", metavar="FILE", help="The model (.epi; SBML: .xml, .sbml), or a page (.html)."),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Scale one parameter so that the model has a given R0.

    \b
    Example:
      kermack with-r0 seir 2.5 --by beta --out flu.epi
    """
    from kermack.decisions.scaling import with_r0
    from kermack.errors import listing
    from kermack.model.settings import find, leaves_of

    model = load_model(source, settings, infected, hosts)
    check_out(out, (".epi", ".xml", ".sbml", ".html"), model.source.files)
    scaled = with_r0(model, value, by)
    leaves = leaves_of(*find(scaled.flat, by))
    values = dict(zip(map(scaled.flat.label, leaves), scaled.flat.evaluate(leaves), strict=True))
    found = listing(f"{name} = {each:.10g}" for name, each in values.items())
    answer = f"R0 is {value:g} with {found}."
    if out is not None and out.suffix.lower() == ".html":
        from kermack.present.scaling_page import write_scaling

        write_scaling(out, answer, model, scaled, by)
    elif out is not None:
        export(scaled, out)
    if as_json:
        say_json({"title": model.title, "r0": value, "by": by, "values": values, "model": scaled.to_text(), "out": out})
    else:
        say(answer + f"\n\nWrote {out}" * bool(out))
