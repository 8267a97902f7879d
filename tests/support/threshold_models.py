"""Small models whose thresholds are known, written compactly."""

import kermack as km

GROUPS = """
group age = young, middle, old
parameter size[age] = 1000
parameter M[age, age] = [[3e-3, 1e-3, 0], [1e-3, 1e-3, 5e-4], [0, 5e-4, 5e-4]]
parameter u[age] = 1
compartment S[a in age] = size[a] * (1 - 1e-12)
compartment I[a in age] = size[a] * 1e-12
compartment R[age] = 0
infected I
infection[a in age]: S[a] -> I[a] @ u[a] * S[a] * sum(M[a, b] * I[b] for b in age)
recovery[a in age]: I[a] -> R[a] @ I[a]
"""


def build(parameters, compartments, infected, *lines):
    """``build("beta=0.3", "S=99 I=1", "I", "S -> I @ ...")``. Events are named e0, e1, ... unless they have a name."""
    text = [f"parameter {each}" for each in parameters.split()]
    text += [f"compartment {each}" for each in compartments.split()]
    text += [f"e{i}: {line}" if "->" in line and ":" not in line else line for i, line in enumerate(lines)]
    return km.parse("\n".join([*text, f"infected {infected}"]))


def sir(*lines, parameters="", compartments="", infection="beta * S * I / N", recovery="@ gamma * I"):
    """A closed SIR with R0 = 3, and whatever ``lines`` add."""
    return build(
        f"beta=0.3 gamma=0.1 {parameters}",
        f"S=990 I=10 R=0 {compartments}",
        "I",
        f"infection: S -> I @ {infection}",
        f"recovery: I -> R {recovery}",
        *lines,
    )


def vital(names="SIR", born="mu * N"):
    return [f"-> S @ {born}", *(f"{name} -> @ mu * {name}" for name in names)]


def host_vector():
    """R0² = a²bc(M/H)/(gamma·mu) = 9."""
    return build(
        "a=0.3 b=0.5 c=0.4 gamma=0.1 mu=0.1",
        "Sh=999 Ih=1 Rh=0 Sv=4990 Iv=10",
        "Ih, Iv",
        "let H = Sh + Ih + Rh",
        "Sh -> Ih @ a * b * Sh * Iv / H",
        "Ih -> Rh @ gamma * Ih",
        "Sv -> Iv @ a * c * Sv * Ih / H",
        "-> Sv @ mu * (Sv + Iv)",
        "Sv -> @ mu * Sv",
        "Iv -> @ mu * Iv",
    )


def two_ages(wait, ageing=0.2):
    """Children infect at 0.9 and adults at 0.2, all into the children, who may grow up while infectious."""
    return build(
        f"k={ageing}",
        "S=1000 R=0",
        "I",
        "group age = child, adult",
        "parameter b[age] = [0.9, 0.2]",
        "compartment I[age] = [1, 0]",
        "S -> I[child] @ S * sum(b[a] * I[a] for a in age) / N",
        "grow: I[child] -> I[adult] @ k * I[child]",
        f"end[a in age]: I[a] -> R after {wait}",
    )


def parse(text):
    return km.parse(text.replace(";", "\n"))


def endemic(model, **options):
    (found,) = [each for each in km.equilibria(model, **options) if each.endemic]
    return found


def capacity(cases, *lines, susceptible=9900):
    """Treatment for ten at a time: R0 is 0.75, but 3 without it."""
    return sir("I -> R @ 0.3 * min(I, 10)", *lines).set(S=susceptible, I=cases)


def strains(*lines, wait="@ 0.2 * I2"):
    """R0 is 2.5 for the first, which is absent, and 1.5 for the second."""
    spread = "S -> I1 @ 0.5 * S * I1 / N", "S -> I2 @ 0.3 * S * I2 / N"
    return build("", "S=999999 I1=0 I2=1 R=0", "I1, I2", *spread, "I1 -> R @ 0.2 * I1", f"I2 -> R {wait}", *lines)
