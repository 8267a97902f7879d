"""Exact simulation on a contact network, where each node is one person.

``edge_rates`` reads each rate as a sum of things that one person does alone or to a neighbour. ``graph`` takes the
user's network, and ``seeding`` says who starts where. ``rejection_ssa`` is the kernel, which draws nodes from
``node_lists`` and their contacts with ``edge_sampler``. It writes the same trace as the well-mixed engines, and
``gillespie.trace`` turns that into results. ``job`` puts these together.
"""
