import subprocess
import sys

import pytest
from support.sbml_documents import DECAY, concentration, document, events, libsbml

import kermack as km


def load(folder, text):
    (folder / "model.xml").write_text(text, "utf-8")
    return km.load(folder / "model.xml")


def math_of(text, body):
    head, rest = text.split('<math xmlns="http://www.w3.org/1998/Math/MathML">', 1)
    return f'{head}<math xmlns="http://www.w3.org/1998/Math/MathML">{body}</math>{rest.split("</math>", 1)[1]}'


def with_law(law, **more):
    return document(**(DECAY | {"reactions": {"r": ("A -> B", law)}} | more))


def doubling(body):
    functions = {"f0": "lambda(x, x + 1)"} | {f"f{i + 1}": body.replace("f", f"f{i}") for i in range(30)}
    return with_law("f30(A)", functions=functions)


def edited(edit, **more):
    return document(**DECAY, edit=edit, **more)


ONE = libsbml.parseL3Formula("A > 1")
PACKAGE = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true" level='
LAUGHS = '<!DOCTYPE sbml [<!ENTITY a "ha"><!ENTITY b "&a;&a;&a;&a;">]><sbml'
REFUSED = {
    km.UnsupportedError: {
        "algebraic rule": edited(lambda model: model.createAlgebraicRule().setMath(ONE)),
        "constraint": edited(lambda model: model.createConstraint().setMath(ONE)),
        "fast reaction 'r'": edited(lambda model: model.getReaction(0).setFast(True), level=(3, 1)),
        "without a kinetic law": edited(lambda model: model.getReaction(0).unsetKineticLaw()),
        "changing priority": document(**events(("A < 5", {"p": "1"}, {"priority": "B"}))),
        "equal priority": document(**events(*[("A < 5", {"p": "1"}, {"priority": "1"})] * 2)),
        "'delay'": with_law("delay(A, 1)"),
        "derivative of the formula for 'p'": with_law("rateOf(p)", parameters={"p": 1}, rules={"p": "A"}),
        "rateOf of the rateOf": with_law("f(f(B))", functions={"f": "lambda(x, rateOf(x))"}),
        "'arctan'": with_law("arctan(A)"),
        "factorial": with_law("factorial(A)"),
        "package 'comp'": document(**DECAY).replace("level=", PACKAGE),
        "level 1": '<sbml xmlns="http://www.sbml.org/sbml/level1" level="1" version="2"/>',
        "both the concentration": document(species={"A": concentration(1)}, events=[("A < 5", {"A": "1", "V": "2"})]),
    },
    km.LimitError: {
        "nested past the limit of 500": math_of(with_law("A"), "<apply><minus/>" * 10**5 + "</apply>" * 10**5),
        "nested past the limit of 85": with_law("exp(" * 200 + "A" + ")" * 200),
        "nested past": doubling("lambda(x, exp(f(f(x))))"),
        "operands": math_of(with_law("A"), f"<apply><plus/>{'<ci>A</ci>' * 10**5}</apply>"),
        "function definitions written out": doubling("lambda(x, f(x) * f(x))"),
        "terms in a formula": with_law("f(" * 40 + "A" + ")" * 40, functions={"f": "lambda(x, x * x)"}),
    },
    km.ModelError: {
        "DOCTYPE": document(**DECAY).replace("<sbml", LAUGHS),
        "not well-formed": document(**DECAY)[:400],
        "not SBML": "<html/>",
        "no <model>": '<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2"/>',
        "not valid SBML": document(**DECAY).replace('initialAmount="10"', 'initialAmount="ten"'),
        r"line \d+: This formula reads 'N'": with_law("A / N"),
        "no function definition": with_law("f(A)"),
        "takes 1 arguments": with_law("f(A, A)", functions={"f": "lambda(x, x)"}),
        "calls itself": with_law("f(A)", functions={"f": "lambda(x, f(x))"}),
        "cannot take 1": math_of(with_law("A"), "<apply><divide/><ci>A</ci></apply>"),
        "'k' has no value": with_law("k * A", parameters={"k": None}),
        "used twice": with_law("A", parameters={"B": 1}),
        "circular": with_law("A", parameters={"p": 1, "q": 1}, rules={"p": "q", "q": "p"}),
        "a rule and a reaction": with_law("A", rates={"B": "1"}),
        "rateOf takes one id": with_law("f(2 * A)", functions={"f": "lambda(x, rateOf(x))"}),
        "circular: r_rate|circular: B_rateOf": with_law("rateOf(B)"),
        "delay of 'event1' is negative": document(**events(("A < 5", {"p": "1"}, {"delay": "-2"}))),
        "which is no species": document(reactions={"r": ("A ->", "1")}),
    },
}


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "cause"), [(kind, cause) for kind in REFUSED for cause in REFUSED[kind]])
def test_refusals_name_their_cause(tmp_path, kind, cause):
    with pytest.raises(kind, match=cause):
        load(tmp_path, REFUSED[kind][cause])


def test_only_reading_needs_the_extra(tmp_path, monkeypatch):
    code = "import sys, kermack as km; km.to_sbml(km.load('sir')); sys.exit('libsbml' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(km.UnsupportedError, match=r"kermack\[sbml\]"):
        load(tmp_path, document(**DECAY))
