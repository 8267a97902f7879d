import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.solve_models import build

import kermack as km
from kermack.expr import terms
from kermack.ode.solver import Solver, follow


class TestSolver:
    def test_free_values_carry_through_definitions_and_totals(self):
        model = build(
            "parameter mean = 2; parameter k = 1 / mean; parameter n = 5; compartment X = 2 * n; go: X -> @ k * X"
        )
        flat = model.flat
        cells = [terms.state(0), terms.Term("count", (), 0), terms.Term("total", (), 0)]
        solver = Solver(flat, cells, free=[flat.variables[name].cells[0] for name in ("mean", "n")])
        found = {}
        threads = [threading.Thread(target=lambda n=n: found.update({n: solver([1, 3], [4, n])})) for n in (1, 7)]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
        for n in (1, 7):
            left = 2 * n * np.exp(-np.array([1, 3]) / 4)
            assert_allclose(found[n], [left, -np.diff(left, prepend=2 * n), 2 * n - left], rtol=1e-8)
        with pytest.raises(km.ModelError, match="-2"):
            solver([1], [4, -1])

    @pytest.mark.parametrize("action", ["", "; at 0.5: k = k / 2"])
    def test_a_batch_is_its_single_calls_with_failures_marked(self, action):
        flat = build(f"parameter k = 1; parameter n = 5; compartment X = 2 * n; go: -> X @ k * X ^ 2{action}").flat
        cells = [terms.state(0), terms.Term("count", (), 0)]
        solver = Solver(flat, cells, free=[flat.variables[name].cells[0] for name in ("k", "n")])
        values = np.random.default_rng(1).uniform([0, 1], [0.01, 5], (300, 2))
        bad = {0: [0.01, -1], 7: [5, 5], 8: [-1, 5], 299: [5, 5]}  # a check, growth without bound, a negative rate
        values[list(bad)] = list(bad.values())
        for rows in (values[:10], values, values[:1], values[:0]):
            found = solver.batch([1, 2], rows)
            assert found.shape == (len(rows), 2, 2)
            for row, each in enumerate(found):
                assert np.isnan(each).all() if row in bad else (each == solver([1, 2], values[row])).all()

    def test_follow_gives_stages(self):
        flat = build("compartment I = 0; end: I -> after erlang(2, 2)").flat
        assert_allclose(follow(flat, [0, 3], state=[1, 2]), [[1, 2], np.exp(-3) * np.array([1, 5])], rtol=1e-8)
