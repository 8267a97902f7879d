"""The flags that settle what a data file leaves open. Each defaults to None and is named as in ``read_cases``."""

from typing import Annotated

import typer

WhereOption = Annotated[
    list[str] | None, typer.Option("--where", metavar="COLUMN=VALUE", help="Keep only these rows. Repeatable.")
]
TimeOption = Annotated[str | None, typer.Option("--time", metavar="COLUMN", help="The column of times or dates.")]
DayFirstOption = Annotated[
    bool | None, typer.Option("--day-first/--month-first", help="Whether 01/02/2020 is 1 February or 2 January.")
]
PeriodOption = Annotated[
    str | None, typer.Option("--period", metavar="KIND", help="What 202003 is: week (ISO), mmwr-week or month.")
]
DecimalOption = Annotated[str | None, typer.Option("--decimal", metavar="MARK", help="Decimal mark: point or comma.")]
MissingOption = Annotated[
    list[str] | None, typer.Option("--missing", metavar="TEXT", help="A further text that means a gap. Repeatable.")
]
EncodingOption = Annotated[
    str | None, typer.Option("--encoding", metavar="NAME", help="The file's encoding, such as cp1252.")
]
DelimiterOption = Annotated[
    str | None, typer.Option("--delimiter", metavar="MARK", help="comma, semicolon, tab, space or one character.")
]
HeaderOption = Annotated[
    int | None, typer.Option("--header", metavar="LINE", help="The header's line, counted from 1, or 0 for none.")
]
SheetOption = Annotated[
    str | None, typer.Option("--sheet", metavar="NAME", help="The spreadsheet's sheet, by name or number.")
]
