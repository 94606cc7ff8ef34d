"""Dictionaries, pandas objects, GDX and JSON as data, and every form as a start or a bound."""

import json
from dataclasses import replace

import numpy as np
import pytest

import gefunc_py as gf
from gefunc_py.harness.functions.points import ArgumentPoints
from gefunc_py.harness.problem import Problem
from gefunc_py.layout import Parameter, Set, Signature, Symbol
from gefunc_py.readers.parameters import read_data
from gefunc_py.readers.placement import dense
from gefunc_py.readers.symbols import read_symbols
from tests.readers.saving import FORMS, LAYOUT, UNIT, as_workbook, given

pd = pytest.importorskip("pandas")

WIDE = pd.DataFrame({2030: [4, 2], 2025: [np.nan, 1]}, ["gas", "coal"])
DEMAND = {"demand,coal,2025": 1, "demand,coal,2030": 2, "demand,gas,2030": 4}
LONG = pd.DataFrame({"year": [2025, 2030, 2030], "unit": ["coal", "coal", "gas"], "value": [1, 2, 4]})


def point(source, what="start"):
    """The columns that a source moves, by name."""
    default = np.full(9, 99.0)
    problem = Problem("", LAYOUT.pattern, LAYOUT.row_name, LAYOUT.column_name, *[default] * 3, LAYOUT)
    values = problem.vector(source, default, what)
    return {LAYOUT.column_name(k): value for k, value in enumerate(values.tolist()) if value != 99}


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        ({"CAP": {"gas": 0.2}}, {"cap,gas": 0.2}),
        ({"cap": pd.Series({"GAS": 0.2})}, {"cap,gas": 0.2}),
        ({"cap": pd.Series([1, 2])}, {"cap,coal": 1, "cap,gas": 2}),
        ({"price": pd.Series({2030.0: 5})}, {"price,2030": 5}),
        ({"length": [1, 2]}, {"length,north,east": 1, "length,east,south": 2}),
        (
            {"length": pd.Series({("east", "south"): 2, ("north", "east"): 1})},
            {"length,north,east": 1, "length,east,south": 2},
        ),
        ({"demand": WIDE}, DEMAND),
        ({"demand": WIDE.stack()}, DEMAND),
        ({"demand": WIDE.astype({2030: str}).assign(note="old")}, DEMAND),
        ({"demand": WIDE.T.stack().dropna()}, DEMAND),
        ({"demand": WIDE.dropna(axis=1)}, {"demand,coal,2030": 2, "demand,gas,2030": 4}),
        ({"demand": LONG}, DEMAND),
        (LONG.assign(parameter="demand"), DEMAND),
        (LONG.rename(columns={"value": "demand"}).set_index("unit"), DEMAND),
    ],
)
def test_data_by_label(data, expected):
    assert given(data) == expected


@pytest.mark.parametrize(
    ("data", "words"),
    [
        ({"cpa": 1}, "'cpa' is no parameter"),
        ({"cap": {"gaz": 1}}, r"in cap\(gaz\), 'gaz' is no label of unit. Did you mean 'gas'"),
        ({"cap": pd.Series({"coal": 1, "gaz": 1})}, "'gaz' is no label"),
        ({"cap": {"gas": 1, "GAS": 2}}, "given twice"),
        ({"cap": [1, 2], "CAP": [3, 4]}, "given twice"),
        ({"cap": {"gas": "much"}}, "numbers only"),
        ({"cap": pd.Series({"gas": np.nan})}, r"cap\(gas\) is NA, NaN"),
        ({"demand": WIDE.astype(object).replace({4: "n/a"})}, "numbers only.*n/a"),
        ({"demand": WIDE.assign(y2035=["1", "2"])}, "'y2035' is no label of year"),
        ({"cap": [1, 2, 3]}, r"shape \(2,\)"),
        ({"cap": WIDE}, "2 indices here"),
        ({"demand": {"coal": {2025: 1}, "gas": 2}}, "as many labels"),
        ({"length": {"north": 1}}, "do not show which index"),
        (3, "must be a file, a mapping"),
    ],
)
def test_faulty_data(data, words):
    with pytest.raises(gf.GefuncError, match=words):
        given(data)


def test_one_record_with_the_label_0_is_not_repeated():
    hours = Parameter("load", (Set("hour", 3, ("0", "1", "2")),), default=np.zeros(3))
    data = {"load": pd.Series([5.0, 6.0, 7.0]).loc[[0]]}
    assert read_data(data, replace(LAYOUT, parameters=(hours,))) == b'load,"0",5.0\n'


def test_json(tmp_path):
    (path := tmp_path / "data.json").write_text(json.dumps({"rate": 2, "cap": {"gas": 1}, "price": [3, 4]}))
    assert given(path) == {"rate": 2, "cap,gas": 1, "price,2025": 3, "price,2030": 4}
    for text, words in (('{"rate": 1, "rate": 2}', "'rate' twice"), ('{"rate": 1', "cut short")):
        path.write_text(text)
        with pytest.raises(gf.GefuncError, match=words):
            given(path)


def test_gdx_as_data_start_and_bounds(tmp_path):
    gt = pytest.importorskip("gams.transfer")
    made = gt.Container(system_directory=pytest.importorskip("gamspy_base").directory)
    gt.Parameter(made, "Cap", ["*"], records=[("gas", 3)])
    gt.Parameter(made, "length", ["*", "*"], records=[("east", "south", 2), ("south", "north", 9)])
    gt.Parameter(made, "unrelated", records=1)
    levels = pd.DataFrame({"node": ["south", "east"], "level": [2.0, 5.0], "upper": [7.0, 8.0]})
    gt.Variable(made, "p", "positive", ["node"], records=levels)
    made.write(str(path := tmp_path / "all.gdx"))
    for source in (made, path):
        assert given(source) == {"cap,coal": 0, "cap,gas": 3, "length,north,east": 0, "length,east,south": 2}
        found = [point(source, what) for what in ("start", "lower bound", "upper bound")]
        assert found == [{"p(north)": a, "p(south)": b} for a, b in ((0, 2), (0, 0), (np.inf, 7))]
    gt.Parameter(made, "cost", ["*"], records=[("oil", 1), ("gas", 1)])
    with pytest.raises(gf.GefuncError, match="'oil' is no label of unit"):
        given(made)


def test_gdx_data_in_another_order_is_refused_though_the_labels_fit():
    gt = pytest.importorskip("gams.transfer")
    made = gt.Container(system_directory=pytest.importorskip("gamspy_base").directory)
    gt.Parameter(made, "d", ["t", "i"], records=[("1", "2", 5)])
    symbol = Symbol("d", (Set("i", 2, ("1", "2")), Set("t", 2, ("1", "2"))))
    with pytest.raises(gf.GefuncError, match=r"over \(t,i\) here, and over \(i,t\) in the module"):
        dense(read_symbols(made)["d"], symbol)


def test_a_bound_over_fewer_sets_repeats():
    gas = {"x(gas,2025)": 5, "x(gas,2030)": 5}
    for bound in (pd.Series({"gas": 5}), {"gas": 5}, pd.Series({"gas": 5, "coal": 99})):
        assert point({"x": bound}, "upper bound") == gas
    assert point({"x": {2030: 5}}, "upper bound") == {"x(coal,2030)": 5, "x(gas,2030)": 5}
    with pytest.raises(gf.GefuncError, match="given twice"):
        point({"x": {"gas": 5, "GAS": 6}})


def test_a_start_by_label():
    assert point({"p": pd.Series({"south": 1, "north": 2, "east": 3})}) == {"p(north)": 2, "p(south)": 1}
    assert point({"q": {("east", "south"): 1}, "x(gas,2030.0)": 2}) == {"x(gas,2030)": 2, "q(east,south)": 1}
    assert point(pd.Series({"z": 1, "p(south)": 2})) == {"p(south)": 2, "z": 1}
    assert list(point(pd.Series(range(9))).values()) == list(range(9))


ALL = "name,i,j,level,marginal,lower,upper / x,gas,2030,2,0,-inf,7 / balance,gas,,5,1,0,0 / z,,,3,0,1,inf"


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("name", "text", "what", "expected"),
    [
        ("start", ALL, "start", {"x(gas,2030)": 2, "z": 3}),
        ("start", ALL, "lower bound", {"x(gas,2030)": -np.inf, "z": 1}),
        ("x", ",2025,2030 / gas,1,2.5", "start", {"x(gas,2025)": 1, "x(gas,2030)": 2.5}),
        ("x", "unit,lower,upper / gas,,5 / coal,1", "upper bound", {"x(gas,2025)": 5, "x(gas,2030)": 5}),
        ("start", "value,variable / 2,p(south) / 3,z", "start", {"p(south)": 2, "z": 3}),
        ("start", "p,1 / p(south),(2.5) / p(east),4", "start", {"p(north)": 1, "p(south)": -2.5}),
        ("start", "x,gas,2030.0,1 / q,east,south,2-", "start", {"x(gas,2030)": 1, "q(east,south)": -2}),
        ("start", "node,p / south,1 / Total,1", "start", {"p(south)": 1}),
        ("p", "south,1 / north,2", "start", {"p(north)": 2, "p(south)": 1}),
    ],
)
def test_a_table_as_a_point(form, name, text, what, expected, tmp_path):
    assert point(FORMS[form](tmp_path, name, text), what) == expected


@pytest.mark.parametrize("form", FORMS)
def test_each_option_reads_its_own_suffix(form, tmp_path):
    path = FORMS[form](tmp_path, "b", "name,value / z.lo,1 / p.up(north),4 / p.L(north),2 / p.lo(south),3")
    found = [point(path, what) for what in ("start", "lower bound", "upper bound")]
    assert found == [{"p(north)": 2}, {"z": 1, "p(south)": 3}, {"p(north)": 4}]


def test_bounds_as_gams_assigns_them(tmp_path):
    (path := tmp_path / "bounds.gms").write_text("z.lo = -inf;\n# z.up = 1;\np.up('north') = 4; # not p.lo\n")
    assert (point(path, "lower bound"), point(path, "upper bound")) == ({"z": -np.inf}, {"p(north)": 4})
    with pytest.raises(gf.GefuncError):
        point(path)


@pytest.mark.parametrize("text", ["z.lo = 3;", "variable,lower / z,3"])
def test_a_file_of_the_other_bound_gets_a_warning(text, tmp_path, caplog):
    path = FORMS["commas"](tmp_path, "b", text)
    assert (point(path, "lower bound"), caplog.text) == ({"z": 3}, "")
    assert point(path, "upper bound") == {"z": 3} and "read as the upper" in caplog.text


def test_bare_numbers(tmp_path):
    text = "1 / (2.5) / 3- / 4 / 5 / 6 / 7 / 8 / (9)"
    for form in ("commas", "workbook"):
        assert list(point(FORMS[form](tmp_path, "start", text)).values()) == [1, -2.5, -3, 4, 5, 6, 7, 8, -9]


def test_a_whole_variable_replaces_its_elements_above(tmp_path):
    (path := tmp_path / "start.csv").write_text("Data for;2025\np;north;2\n\nz;3\np;1\np;south;4\n")
    assert point(path) == {"p(north)": 1, "p(south)": 4, "z": 3}


def test_one_workbook_for_data_and_start(tmp_path, caplog):
    path = as_workbook(
        tmp_path, {"cap": "gas,1", "p": "node,level / south,2", "balance": "unit,level / gas,3"}
    )
    caplog.set_level("WARNING")  # The command line, in another test, may have turned the notes on.
    assert (given(path), point(path), caplog.text) == ({"cap,gas": 1}, {"p(south)": 2}, "")


def test_the_arguments_of_functions_go_by_label_too():
    arguments = (Symbol("w", (UNIT,)), Symbol("k", ()))
    function = Signature("f", arguments)
    assert ArgumentPoints([function], {"w": {"gas": 4}}, None, None).start(function).tolist() == [1, 4, 1]
