"""An action's steps, which run in turn, as SBML's assignments, which all read the state before the event."""

from kermack.model import terms
from kermack.model.flat import Action
from kermack.model.terms import Term


def simultaneous(action: Action) -> dict[Term, Term]:
    """The value after the action of each state or parameter that it changes. People leave stages in proportion."""
    after: dict[Term, Term] = {}

    def now(index: int) -> Term:
        return after.get(terms.state(index), terms.state(index))

    for step in action.steps:
        arrivals: list[tuple[int, Term]] = []
        for change, value in zip(step, terms.substitute([change.value for change in step], after), strict=True):
            if change.parameter is not None:
                after[change.parameter] = value
                continue
            if not change.source and len(change.target) == 1:
                after[terms.state(change.target[0])] = value
                continue
            stages = change.source or change.target
            held = terms.add_up(map(now, stages))
            leaving = terms.apply("min", value, held) if change.source else terms.apply("max", held - value, 0)
            if not change.source:
                arrivals.append((stages[0], terms.apply("max", value - held, 0)))
            for position, stage in enumerate(stages):
                amount = leaving if len(stages) == 1 else terms.where(held > 0, leaving / held * now(stage), 0)
                after[terms.state(stage)] = now(stage) - amount
                if change.source:
                    arrivals.append((change.target[position * change.carries], amount))
        for stage, amount in arrivals:
            after[terms.state(stage)] = now(stage) + amount
    return after
