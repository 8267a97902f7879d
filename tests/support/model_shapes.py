"""Seeded models of the shapes that people write, held as data so that each can be written out in many ways."""

import math
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np


@dataclass(frozen=True)
class Event:
    """Its rate is ``constant`` × the source × the sum of ``drivers``, over the number of hosts if ``shared``.

    With a ``capacity``, no more than that many of the source count.
    """

    source: str
    targets: tuple[str, ...]
    constant: float
    drivers: tuple[str, ...] = ()
    shared: bool = False
    capacity: int = 0


@dataclass(frozen=True)
class Shape:
    """``routes`` are the carriers that are not hosts. The fields from ``listed`` on say only how it is written."""

    hosts: dict[str, int]
    others: dict[str, int]
    cases: tuple[str, ...]
    routes: tuple[str, ...]
    events: tuple[Event, ...]
    listed: tuple[str, ...] = ()
    names: dict[str, str] = field(default_factory=dict)
    speed: float = 1.0
    order: int | None = None
    expanded: bool = False
    halved: bool = False
    says_hosts: bool = False

    def name(self, compartment):
        return self.names.get(compartment, compartment)

    def text(self):
        rng = np.random.default_rng(self.order)

        def mixed(items):
            items = list(items)
            return items if self.order is None else [items[i] for i in rng.permutation(len(items))]

        def is_split(name):
            return self.halved and name in self.hosts

        def own(name):
            return self.name(name) + "[h]" * is_split(name)

        def whole(name):
            return f"sum({self.name(name)})" if is_split(name) else self.name(name)

        def rate(event, k):
            source = [own(event.source)] if event.source else []
            if event.capacity:
                share = f"{source[0]} / {whole(event.source)} * " * is_split(event.source)
                source = [f"{share}min({', '.join(mixed([whole(event.source), str(event.capacity)]))})"]
            drivers, hosts = mixed(map(whole, event.drivers)), mixed(map(whole, self.hosts))
            if self.expanded:
                below = f" / ({' + '.join(f'3 * {each}' for each in hosts)})" if event.shared else " / 3"
                return " + ".join(" * ".join([f"({k}{below})", each, *source, "3"]) for each in drivers or ["1"])
            factors = [k, *source, *([f"({' + '.join(drivers)})"] if drivers else [])]
            # With a hosts line, N is the number of hosts.
            return (
                " * ".join(mixed(factors)) + (" / N" if self.says_hosts else f" / ({' + '.join(hosts)})") * event.shared
            )

        lines = ["group half = left, right"] * self.halved
        for name, size in (self.hosts | self.others).items():
            lines.append(f"compartment {self.name(name)}{f'[half] = {size // 2}' if is_split(name) else f' = {size}'}")
        lines.append(f"infected {', '.join(mixed(map(self.name, self.cases + self.listed)))}")
        lines += [f"hosts {', '.join(mixed(map(self.name, self.hosts)))}"] * self.says_hosts
        for i, event in enumerate(self.events):
            split = any(map(is_split, (event.source, *event.targets)))
            constant = event.constant * self.speed / (2 if split and not event.source else 1)
            arrow = f"{own(event.source)} -> {' + '.join(mixed(map(own, event.targets)))}"
            lines += [
                f"parameter k{i} = {constant!r}",
                f"e{i}{'[h in half]' * split}: {arrow} @ {rate(event, f'k{i}')}",
            ]
        return "\n".join(mixed(lines))


def _move(source, target, constant, **more):
    return Event(source, (target,) if target else (), constant, **more)


def _contact(source, target, constant, *drivers):
    return Event(source, (target,), constant, drivers, shared=True)


def _people(size, first, *rest):
    return {"S": size - 2, first: 2} | dict.fromkeys(rest, 0)


def _vector(size, r0, gamma, other):
    uptake, death = 4 * gamma, 2 * other
    events = (
        _contact("S", "I", r0 * death / 2, "Iv"),
        _move("I", "R", gamma),
        _contact("Sv", "Ev", uptake, "I"),
        _move("Ev", "Iv", death),
        *(_move(each, "Sv", death) for each in ("Ev", "Iv")),
    )
    return Shape(_people(size, "I", "R"), {"Sv": size, "Ev": 0, "Iv": 0}, ("I",), ("Ev", "Iv"), events)


def _water(size, r0, gamma, other):
    events = (
        _contact("S", "I", r0 * gamma / 4, "I"),
        Event("S", ("I",), 0.75 * r0 * other / size, ("W",)),
        _move("I", "R", gamma),
        Event("", ("W",), gamma, ("I",)),
        _move("W", "", other),
    )
    return Shape(_people(size, "I", "R"), {"W": 0}, ("I",), ("W",), events)


def _funeral(size, r0, gamma, other):
    events = (
        _contact("S", "I", r0 / (1 / gamma + 0.6 / other), "I", "F"),
        _move("I", "R", 0.4 * gamma),
        _move("I", "F", 0.6 * gamma),
        _move("F", "D", other),
    )
    return Shape(_people(size, "I", "F", "R", "D"), {}, ("I", "F"), (), events)


def _strains(size, r0, gamma, other):
    events = (
        *(_contact("S", "I", r0 * gamma, "I"), _move("I", "R", gamma)),
        *(_contact("S", "J", 1.5 * r0 * other, "J"), _move("J", "R", other)),  # It is fitter, but absent.
    )
    return Shape(_people(size, "I", "J", "R"), {}, ("I", "J"), (), events)


def _capacity(size, r0, gamma, other):
    events = (_contact("S", "I", r0 * gamma, "I"), _move("I", "R", gamma / 2), _move("I", "R", gamma / 2, capacity=4))
    return Shape(_people(size, "I", "R"), {}, ("I",), (), events)


def _ward(size, r0, gamma, other):
    events = (
        _contact("S", "I", 2 * r0 * other, "Hc"),
        _contact("Hu", "Hc", 4 * gamma, "I"),
        _move("Hc", "Hu", 4 * other),
        _move("I", "S", gamma),
        _move("S", "I", gamma / 50),
    )
    return Shape(_people(size, "I"), {"Hu": size // 2, "Hc": 0}, ("I",), ("Hc",), events)


def _births(size, r0, gamma, other):
    mu = gamma / 10
    events = (
        _contact("S", "E", r0 * (gamma + mu) * (other + mu) / other, "I"),
        *(_move("E", "I", other), _move("I", "R", gamma)),
        Event("", ("S",), mu * size),
        *(_move(each, "", mu) for each in "SEIR"),
    )
    return Shape(_people(size, "I", "E", "R"), {}, ("E", "I"), (), events)


_OUTBREAKS = {"vector": _vector, "water": _water, "funeral": _funeral, "strains": _strains, "capacity": _capacity}
_SHAPES = _OUTBREAKS | {"ward": _ward, "births": _births}
OUTBREAKS, SHAPES = list(_OUTBREAKS), list(_SHAPES)


def generate(kind, seed, size):
    """A model with ``size`` hosts, two of them cases, and the R0 that it was built to have."""
    rng = np.random.default_rng([seed, SHAPES.index(kind)])
    r0, (gamma, other) = rng.uniform(1.8, 3.5), np.exp(rng.uniform(math.log(0.05), math.log(1), 2)).tolist()
    return _SHAPES[kind](size, r0, gamma, other), r0 * (1.5 if kind == "strains" else 1)


def _with_tally(shape):
    counted = (replace(e, targets=(*e.targets, "C")) if e.source == "S" and e.targets else e for e in shape.events)
    return replace(shape, others=shape.others | {"C": 0}, events=tuple(counted))


def _with_bystanders(shape):
    """A constant, and a stock that runs down by itself."""
    return replace(shape, others=shape.others | {"Y": 40, "Z": 2}, events=(*shape.events, _move("Z", "", 0.3)))


def _renamed(shape):
    """Each compartment takes the name of the next, so that every name misleads."""
    names = [*shape.hosts, *shape.others]
    return replace(shape, names=dict(zip(names, [*names[1:], names[0]], strict=True)))


REWRITINGS = {
    "reordered": lambda shape: replace(shape, order=1),
    "refactored": lambda shape: replace(shape, expanded=True),
    "renamed": _renamed,
    "per year": lambda shape: replace(shape, speed=365.0),
    "tally": _with_tally,
    "unconnected": _with_bystanders,
    "halves": lambda shape: replace(shape, halved=True),
    "carriers listed": lambda shape: replace(shape, listed=shape.routes),
}


def rewritings(kind):
    """Each way to rewrite a kind of model, with whether it then has a hosts line."""
    names = [name for name in REWRITINGS if name != "carriers listed" or generate(kind, 0, 4)[0].routes]
    return list(product(names, (False, True)))
