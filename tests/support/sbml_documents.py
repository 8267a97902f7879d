"""Small SBML files written by libsbml from formulas in its own infix syntax, and libRoadRunner as a judge."""

import numpy as np
import pytest

libsbml = pytest.importorskip("libsbml")

DECAY = {"species": {"A": 10, "B": 0}, "reactions": {"r": ("A -> B", "0.5 * A")}}


def concentration(value, **more):
    return {"initialConcentration": value, **more}


def events(*listed, **parameters):
    return DECAY | {"events": listed, "parameters": {"p": 1, "q": 2} | parameters}


def _set(element, **attributes):
    for name, value in attributes.items():
        if name == "math":
            value = libsbml.parseL3Formula(value)
            assert value is not None, libsbml.getLastParseL3Error()
        getattr(element, f"set{name[0].upper()}{name[1:]}")(value)
    return element


def _reaction(model, name, equation, law, local=None):
    """``equation`` is like "2 A + B -> C", with "<->" if reversible, and "n*A" to give a stoichiometry the id n."""
    reaction = _set(model.createReaction(), id=name, reversible="<->" in equation, fast=False)
    sides = equation.replace("<->", "->").split("->")
    for side, create in zip(sides, (reaction.createReactant, reaction.createProduct), strict=True):
        for *count, species in (party.split() for party in side.split("+") if party.strip()):
            key, _, species = species.rpartition("*")
            _set(create(), species=species, stoichiometry=float(count[0]) if count else 1, constant=not key, id=key)
    kinetic = _set(reaction.createKineticLaw(), math=law)
    for key, value in (local or {}).items():
        _set(kinetic.createLocalParameter() if model.getLevel() > 2 else kinetic.createParameter(), id=key, value=value)
    for species in model.getListOfSpecies():
        _set(reaction.createModifier(), species=species.getId())


def _event(model, trigger, assignments, options=None):
    options = {"initialValue": False, "persistent": True, "early": True} | (options or {})
    event = _set(model.createEvent(), useValuesFromTriggerTime=options["early"])
    _set(event.createTrigger(), math=trigger, initialValue=options["initialValue"], persistent=options["persistent"])
    for key, formula in assignments.items():
        _set(event.createEventAssignment(), variable=key, math=formula)
    for name in {"priority", "delay"} & options.keys():
        _set(getattr(event, f"create{name.title()}")(), math=options[name])


def document(level=(3, 2), size=1.0, edit=None, **parts):
    """A species is an amount, or a dict of attributes. ``edit`` may change libsbml's model before it is written."""
    owner = libsbml.SBMLDocument(*level)
    model = owner.createModel()
    for name, formula in parts.pop("functions", {}).items():
        _set(model.createFunctionDefinition(), id=name, math=formula)
    _set(model.createCompartment(), id="V", spatialDimensions=3, constant=False, **({"size": size} if size else {}))
    for name, given in parts.pop("species", {}).items():
        given = given if isinstance(given, dict) else {"initialAmount": given, "hasOnlySubstanceUnits": True}
        usual = {"hasOnlySubstanceUnits": False, "boundaryCondition": False, "constant": False}
        _set(model.createSpecies(), id=name, compartment="V", **(usual | given))
    for name, value in parts.pop("parameters", {}).items():
        _set(model.createParameter(), id=name, constant=False, **({} if value is None else {"value": value}))
    for name, formula in parts.pop("initial", {}).items():
        _set(model.createInitialAssignment(), symbol=name, math=formula)
    for name, formula in parts.pop("rules", {}).items():
        _set(model.createAssignmentRule(), variable=name, math=formula)
    for name, formula in parts.pop("rates", {}).items():
        _set(model.createRateRule(), variable=name, math=formula)
    for name, reaction in parts.pop("reactions", {}).items():
        _reaction(model, name, *reaction)
    for event in parts.pop("events", ()):
        _event(model, *event)
    assert not parts
    if edit:
        edit(model)
    return libsbml.writeSBMLToString(owner)


def roadrunner_solution(text, times, selections):
    """Amounts by id, and concentrations by [id]."""
    roadrunner = pytest.importorskip("roadrunner")
    runner = roadrunner.RoadRunner(text)
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-11, 1e-16
    runner.integrator.maximum_num_steps = 1_000_000
    table = np.array(runner.simulate(times=list(map(float, times)), selections=list(selections)))
    return dict(zip(selections, table.T, strict=True))
