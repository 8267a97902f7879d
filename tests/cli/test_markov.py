import json

from numpy.testing import assert_allclose


def test_command(cli, tmp_path):
    path = tmp_path / "chain.csv"
    path.write_text(",a,b,c\na,0,1,0\nb,1,0,0\nc,1/4,1/4,1/2\n")
    answer = json.loads(cli("markov", path, "--json", "--target", "a", "--start", "c", "--steps", 2).out)
    assert answer["classes"] == [["a", "b"], ["c"]] and answer["periods"] == [2, 2, 1]
    assert_allclose(answer["hitting_time"], [0, 1, 2.5])
    assert_allclose(answer["distribution"], [0.375, 0.375, 0.25])
    assert "period 2" in cli("markov", path, "--out", tmp_path / "chain.svg").out
    assert (tmp_path / "chain.svg").stat().st_size > 1000
    path.write_text("0.7,0.2\n0.3,0.8\n")
    refused = cli("markov", path)
    assert refused.status == 2 and "transposed" in refused.err
