"""Textbook models for the tests of exact methods."""

import kermack as km


def build(compartments, events, infected="I", **parameters):
    lines = [f"parameter {name} = {value!r}" for name, value in parameters.items()]
    lines += [f"compartment {name} = {count}" for name, count in compartments.items()]
    return km.parse("\n".join([*lines, f"infected {infected}", *events]))


INFECTION = "infection: S -> I @ beta * S * I / N"


def sis(n, beta, gamma=1.0, cases=1):
    return build({"S": n - cases, "I": cases}, [INFECTION, "recovery: I -> S @ gamma * I"], beta=beta, gamma=gamma)


def sir(n, beta=2.0, cases=1, recovery="@ gamma * I", more=()):
    events = [INFECTION, f"recovery: I -> R {recovery}", *more]
    return build({"S": n - cases, "I": cases, "R": 0}, events, beta=beta, gamma=1.0)


def sirs(n, beta=2.0, waning=0.5):
    return sir(n, beta, more=[f"waning: R -> S @ {waning} * R"])


def seir(n, beta=2.0, more=()):
    events = ["infection: S -> E @ beta * S * I / N", "onset: E -> I @ 0.7 * E", "recovery: I -> R @ I", *more]
    return build({"S": n - 1, "E": 0, "I": 1, "R": 0}, events, "E, I", beta=beta)


def birth_death(birth, death, start):
    return build({"I": start}, [f"birth: I -> 2 I @ {birth}", f"death: I -> @ {death}"], r=0.015, K=10)


def two_groups(sizes, beta, recovered="S"):
    """Two groups that mix evenly, with one case in the first."""
    return km.parse(f"""
        group g = a, b
        parameter beta = {beta}
        compartment S[g] = [{sizes[0] - 1}, {sizes[1]}]
        compartment I[g] = [1, 0]
        compartment R[g] = 0
        infected I
        infection[x in g]: S[x] -> I[x] @ beta * S[x] * sum(I[y] for y in g) / N
        recovery[x in g]: I[x] -> {recovered}[x] @ I[x]
    """)
