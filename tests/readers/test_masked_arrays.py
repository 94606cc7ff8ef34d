"""The numbers under a mask are never used."""

import numpy as np
import pytest

import gefunc_py as gf
from gefunc_py.harness.problem import describe
from tests.readers.saving import given


@pytest.fixture
def uses(tmp_path):
    (library := tmp_path / "any.so").touch()
    (rows := tmp_path / "rows.gms").write_text("e.. x(a) + 2*x(b) =X= 1;")
    return {
        "data": lambda array: given({"cap": array}),
        "rows of data": lambda array: given({"demand": [array, [3, 4]]}),
        "data by label": lambda array: given({"cap": dict(zip(("coal", "gas"), array, strict=True))}),
        "point": lambda array: describe(library, pattern=rows, start=array),
        "bound by name": lambda array: describe(library, pattern=rows, upper={"x": array}),
        "pattern": lambda array: describe(library, pattern=array[None]),
        "default": lambda array: gf.Module("m").parameter("p", 2, default=array),
        "bound": lambda array: gf.Module("m").variable("x", 2, lower=array),
        "where": lambda array: gf.Module("m").equation(where=array > 0)(given),
        "symbol": lambda array: gf.Module("m", symbols={"p": array}).parameter("p", 2),
        "members": lambda array: gf.Module("m", symbols={"i": array}).set("i"),
    }


def test_masked_entries_are_refused_wherever_an_array_is_taken(uses):
    for use in uses.values():
        use(np.ma.array([1, 2], mask=False))
        with pytest.raises(gf.GefuncError, match=r"has masked entries.*filled"):
            use(np.ma.array([1, 2], mask=[False, True]))
