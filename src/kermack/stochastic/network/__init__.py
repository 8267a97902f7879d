"""Exact simulation on a contact network, where each node is one person.

``channels`` reads each rate as a sum of things that one person does alone or to a neighbour. ``graph`` takes the
user's network and ``population`` says who starts where. ``engine`` proposes events at rates that are cheap to keep,
and drops those that cannot happen, such as a contact with someone immune (Cota and Ferreira 2017). What is left is
exact, and a step costs the same in a graph of any size. ``rosters`` holds the nodes' states for it, and the ledger of
the well-mixed method turns its trace into results.
"""
