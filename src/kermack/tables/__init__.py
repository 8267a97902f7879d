"""The one reader for users' data files: case series, tables, matrices and edge lists.

Bytes become rows of cells (``encoding`` and ``delimited``, or ``excel``), and the table among those rows
(``find_header``) becomes a ``grid.Grid`` of text. ``case_series``, ``frames``, ``matrices`` and ``edge_list`` each read
a grid, through ``numbers``, ``dates``, ``time_column``, ``periods`` and ``levels``. ``line_list`` turns rows of
cases into a series.
"""
