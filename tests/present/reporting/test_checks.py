"""Each cross-check passes on a sound model, and fails when one of its two figures is wrong."""

import json
from dataclasses import replace
from functools import cache

import pytest
from support.model_shapes import SHAPES, generate

import kermack as km
from kermack.present.reporting import compute as computing
from kermack.present.reporting.answers import answers_from
from kermack.present.reporting.budget import Sampling
from kermack.present.reporting.checks import CHECKS

SIR = km.load("sir")
SOUND = SIR.set(S=199, I=1)


def findings_of(model, runs=1000):
    return computing.compute(model, Sampling.checked(runs, None, 1, 1))


def failed(findings):
    assert findings.failure(*(f"{name} check" for name in CHECKS)) is None
    return [name for name, check in findings.checks.items() if not check.agrees]


@cache
def of_another_model():
    return findings_of(SOUND.set(beta=0.12, gamma=0.2))


def test_every_check_is_made_and_passed_for_a_small_sir():
    findings = findings_of(SOUND)
    assert list(findings.checks) == list(CHECKS) and not failed(findings)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "finding", "part"),
    [
        ("outbreak_probability", "branching", None),
        ("growth_rate", "overview", "growth_rate"),
        ("threshold", "overview", "r0"),
        ("attack_rate", "overview", "attack_rate"),
        ("final_size", "size_law", None),
        ("peak", "peak_law", None),
        ("duration", "duration_law", None),
    ],
)
def test_a_figure_of_another_model_is_caught(name, finding, part):
    findings, wrong = findings_of(SOUND), getattr(of_another_model(), finding)
    setattr(findings, finding, replace(findings.overview, **{part: getattr(wrong, part)}) if part else wrong)
    findings.checks = {name: CHECKS[name](findings)}
    said = [text for answer in answers_from(findings) for text, _ in answer.sentences]
    assert failed(findings) == [name] and findings.checks[name].text in said


@pytest.mark.slow
@pytest.mark.parametrize("runs", [30, 4000])
@pytest.mark.parametrize("r0", [0.7, 1.0, 1.1, 2, 10])
@pytest.mark.parametrize(("size", "first"), [(3, 1), (20, 1), (20, 15), (400, 1), (400, 20)])
def test_small_populations_and_the_threshold_raise_no_false_alarm(size, first, r0, runs):
    assert not failed(findings_of(SIR.set(S=size - first, I=first, beta=r0 / 10), runs))


@pytest.mark.slow
@pytest.mark.parametrize("name", km.catalog())
def test_the_catalogue_raises_no_false_alarm(name):
    assert not failed(findings_of(km.load(name), runs=None if name in ("sis", "eyam", "pig-herd") else 50))


@pytest.mark.slow
@pytest.mark.parametrize("kind", SHAPES)
def test_generated_models_raise_no_false_alarm(kind):
    assert not failed(findings_of(km.parse(generate(kind, 1, 400)[0].text()), runs=300))


@pytest.mark.parametrize(("first", "headline"), [(50, "Yes."), (1, "Probably.")])
def test_the_runs_overrule_a_threshold_that_says_no(first, headline):
    findings = findings_of(SIR.set(I=first))
    findings.overview = replace(findings.overview, r0=0.75, effective=0.75, growth_rate=-0.1, herd_immunity=0.0)
    findings.branching = replace(findings.branching, probability=0.0)
    findings.checks = {name: made for name, check in CHECKS.items() if (made := check(findings))}
    taking_off, *_, vaccinating = answers_from(findings)
    assert taking_off.headline == headline and vaccinating.headline != "None."


@pytest.mark.slow
def test_a_disagreement_reaches_the_page_the_terminal_and_json(cli, tmp_path):
    # The equations carry a fraction of a case to the large town. Whole cases almost never get there.
    path, page = tmp_path / "towns.epi", tmp_path / "towns.html"
    path.write_text(
        "group town = small, large\nparameter size[town] = [200, 2000]\ncompartment S[a in town] = size[a] - I[a]\n"
        "compartment I[town] = [10, 0]\ncompartment R[town] = 0\ninfected I\nrecovery[town]: I -> R @ I\n"
        "infection[a in town]: S[a] -> I[a] @ 3 * S[a] * (I[a] + 1e-6 * sum(I)) / size[a]\nuntil 30"
    )
    arguments = ("report", path, "--runs", 100, "--out", page)
    (check,) = [each for each in json.loads(cli(*arguments, "--json").out)["checks"] if not each["agrees"]]
    assert check["name"] == "attack_rate" and check["value"] > 0.9 > 0.1 > check["high"]
    printed = " ".join(cli(*arguments).out.split())
    assert check["text"] in printed and check["text"] in page.read_text("utf-8")
    assert "How big will it be? About 180 infections." in printed
