import pytest

from kermack.errors import ModelError
from kermack.inference import Parameter


@pytest.mark.parametrize("options", [{"low": 2, "high": 1}, {"low": 2}, {"scale": "log"}])
def test_bad_parameters(options):
    with pytest.raises(ModelError, match="'x'"):
        Parameter("x", 0.0, **options)
