import pytest

from kermack.grids import round_step, stepped_times


def test_output_times_are_round_and_reach_the_end():
    assert stepped_times(0.45, 0.1).tolist() == [0, 0.1, 0.2, 0.3, 0.4, 0.45]
    assert stepped_times(0.3, 0.1).tolist() == [0, 0.1, 0.2, 0.3]
    assert [round_step(until, 200) for until in (200, 14, 1000)] == pytest.approx([1, 0.05, 5])
