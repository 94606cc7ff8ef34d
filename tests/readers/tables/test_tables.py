"""Long and wide tables give the same records in text files and in workbooks."""

import itertools
import logging
import random

import pytest

import gefunc_py as gf
from gefunc_py.layout import Parameter, Set
from tests.readers.saving import FORMS, LAYOUT, NODE, as_text, given

CAP = {"cap,coal": 4, "cap,gas": 2.5}
COST = {"cost,coal": 1, "cost,gas": 7}
PRICE = {"price,2025": 3, "price,2030": 1.5}
DEMAND = {"demand,coal,2025": 1, "demand,coal,2030": 2.5, "demand,gas,2030": 4}
SUPPLY = {
    "supply,north,coal,2025": 1,
    "supply,north,coal,2030": 2,
    "supply,north,gas,2025": 3,
    "supply,east,coal,2030": 4.5,
}
LENGTH = {"length,north,east": 12.5, "length,east,south": 3}
TABLES = [
    ("data", "value,parameter,unit / 4,cap,coal / 2.5,cap,gas", CAP),
    ("data", "parameter,note,unit,value / cap,old,coal,4 / cap,,gas,2.5", CAP),
    ("data", "why,parameter,i,value / new in 2030,cap,coal,4 / ,cap,gas,2.5", CAP),
    ("data", "parameter,i,checked by,amount / cap,coal,me,4 / cap,gas,you,2.5", CAP),
    ("data", "id,parameter,unit,value / 17,cap,coal,4 / 18,cap,gas,2.5", CAP),
    ("data", ",parameter,unit,value / 0,cap,coal,4 / 1,cap,gas,2.5", CAP),
    ("data", "parameter,year,unit,value / cap,,coal,4 / cap,,gas,2.5 / rate,,,3", CAP | {"rate": 3}),
    ("data", "cap,coal,4 / cap,gas,2.5 / rate,3", CAP | {"rate": 3}),
    ("data", "name,unit,value / cap,coal,4 / cap,gas,2.5 / Total,,6.5", CAP),
    ("data", "unit,Cap (MW),cost,comment / coal,4,1,old / gas,2.5,7 / Total,6.5,8", CAP | COST),
    ("data", "unit,cap,cost / ,MW,EUR / coal,4,1 / gas,2.5,7 /  / From the annual report", CAP | COST),
    ("data", "parameter,coal,gas / cap,4,2.5 / cost,1,7", CAP | COST),
    ("data", "rate,floor / 2025,2030", {"rate": 2025, "floor": 2030}),
    ("data", "year,price / 2025.0,3 / 2030.0,1.5", PRICE),
    ("rate", "25", {"rate": 25}),
    ("rate", "value,unit / 0.25,%", {"rate": 0.25}),
    ("cap", "coal,4 / gas,2.5", CAP),
    ("cap", "Plants /  / Plant,Size in MW / coal,4 / gas,2.5", CAP),
    ("cap", "coal,gas / 4,2.5", CAP),
    ("price", "2025,3 / 2030,1.5", PRICE),
    ("price", "year,2025,2030 / ,3,1.5", PRICE),
    ("data", "cap / coal,4 / gas,2.5", CAP),
    ("demand", ",2025,2030 / coal,1,2.5 / gas,,4", DEMAND),
    ("data", "2030,2025,demand / 2.5,1,coal / 4,,gas", DEMAND),
    ("data", "Details,Values / demand,2025,2030 / coal,1,2.5 / gas,,4", DEMAND),
    ("data", "Details,,Values / parameter,unit,value / cap,coal,4 / cap,gas,2.5", CAP),
    ("demand", ",gas,coal / 2030,4,2.5 / 2025,,1", DEMAND),
    ("demand", " / ,,2025,2030,Total,note / ,coal,1,2.5,3.5,old / ,gas,,4,4 / ,Total,1,6.5,7.5", DEMAND),
    ("demand", "unit\\year,2025,2030 / coal,1,2.5 / gas,,4", DEMAND),
    ("demand", "year,unit,value / 2025,coal,1 / 2030,coal,2.5 / 2030,gas,4", DEMAND),
    ("data", "demand,2025,2030 / coal,1,2.5 / gas,,4", DEMAND),
    ("data", "Demand (GWh) /  / Fuel,2025,2030 / coal,1,2.5 / gas,,4", DEMAND),
    ("data", "parameter,unit,2025,2030 / demand,coal,1,2.5 / ,gas,,4 / price,,3,1.5", DEMAND | PRICE),
    ("data", "unit,cap,demand, / ,,2025,2030 / coal,4,1,2.5 / gas,2.5,,4", CAP | DEMAND),
    ("supply", ",coal,,gas / ,2025,2030,2025 / north,1,2,3 / east,,4.5", SUPPLY),
    ("supply", "unit,coal,,gas / year,2025,2030,2025 / node / north,1,2,3 / east,,4.5", SUPPLY),
    ("supply", "node,unit,2025,2030 / north,coal,1,2 / ,gas,3 / east,coal,,4.5", SUPPLY),
    ("data", "length,north,east,12.5 / length,east,south,3", LENGTH),
    ("length", "from,to,value / north,east,12.5 / east,south,3", LENGTH),
    ("length", ",north,east,south / north,0,12.5,0 / east,,,3", LENGTH),
    (
        "data",
        "rate,3 /  / unit,cap / coal,4 / gas,2.5 /  / demand / ,2025,2030 / coal,1,2.5 / gas,,4 /  / floor,1",
        {"rate": 3, "floor": 1} | CAP | DEMAND,
    ),
]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("name", "text", "expected"), TABLES)
def test_a_table(form, name, text, expected, tmp_path):
    assert given(FORMS[form](tmp_path, name, text)) == expected


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("demand", ",2025,2031 / coal,1,2", "'2031' is no label of year"),
        ("demand", ",2052,2030 / coal,1,2", "2052|3 indices"),
        ("demand", ",2025,2030 / cole,1,2 / gas,3,4", "(line|row) 2.*Did you mean 'coal'"),
        ("demand", ",2025,2030 / coal,1,2 / coal,3", r"demand\(coal,2025\) is also"),
        ("demand", ",2025,2025 / coal,1, / gas,,4", "B and C are headed alike"),
        ("demand", ",2025,2030 / coal,1,2,3", "right of the header's end"),
        ("demand", ",2025,2030 / coal,1,two", r"'two', the value of demand\(coal,2030\), is not a number"),
        ("demand", ",2025,2030 / ,1,2 / gas,3,4", "has no label of unit"),
        ("cap", ",2025,2030 / coal,1,2", "cap has 2 indices here, and 1 in the module"),
        ("rate", "0,25", "rate has 1 index|not a number"),
        ("cap", "cole,4 / gas,2", "(line|row) 1.*'cole' is no label"),
        ("cap", "coal,four / gas,2", "(line|row) 1"),
        ("cap", "unit,old,new / coal,4,5", "cap has 2 indices"),
        ("cap", "unit,value / coal, / gas,2", "coal has no value"),
        ("cap", "coal,3 / unit,value / gas,2", "above the header"),
        ("data", "unit,cap,cots / coal,4,1", "'cots' is no parameter. Did you mean 'cost'"),
        ("data", "unit,cap,cots / coal,4,2025", "'cots' is no parameter"),
        ("data", "value,parameter,unit / 4,cpa,coal / 2,cap,gas", "(line|row) 2.*'cpa' is no parameter"),
        ("data", "value,parameter,unit,year / 4,cap,coal,2025", "cap has 2 indices"),
        ("data", "parameter,note,unit,value / cap,old,coal,4 / cap,new,gaz,2", "Did you mean 'gas'"),
        ("data", "why,parameter,i,value / new in 2030,cap,cole,4 / ,cap,gas,2", "Did you mean 'coal'"),
        ("data", "parameter,unit,year,value / cap,coal,,4 / rate,,,1 / cost,gas,,NA", "(line|row) 4"),
        ("data", "length,south,north,2", r"length\(south,north\) lies outside the domain \(arc\)"),
    ],
)
def test_a_faulty_table(form, name, text, words, tmp_path):
    with pytest.raises(gf.GefuncError, match=words):
        given(FORMS[form](tmp_path, name, text))


def test_a_table_with_no_name(tmp_path, caplog):
    assert given(as_text(tmp_path, "export", ",2025,2030 / coal,1,2.5 / gas,,4")) == DEMAND
    assert "fits only demand" in caplog.text
    with pytest.raises(gf.GefuncError, match="which parameter this table gives, such as cap or cost"):
        given(as_text(tmp_path, "export", "unit,value / coal,1"))


def test_what_is_left_out_is_said(tmp_path, caplog):
    with caplog.at_level(logging.WARNING):
        given(as_text(tmp_path, "data", "unit,cap,emission,Sum / coal,4,9,13 / Total,4,9,13 / **gas**,1"))
    assert all(
        words in caplog.text for words in ("line 3 is a total", "'emission'", "'Sum'", "line 4 begins with *")
    )


def test_headings_tell_apart_two_sets_with_the_same_labels(tmp_path, caplog):
    source, sink = (Set(name, 3, NODE.given) for name in ("source", "sink"))
    layout = type(LAYOUT)(**vars(LAYOUT) | {"parameters": (Parameter("trade", (source, sink), 0),)})
    for text in (
        "sink,source,value / east,north,2",
        "sink,north,south / east,2",
        ",east,south / north,2",
        "parameter,sink,source,value / trade,east,north,2",
    ):
        assert not caplog.text
        assert given(as_text(tmp_path, "trade", text), layout) == {"trade,north,east": 2}
    assert "in another order than its domain" in caplog.text


def test_a_padded_number_is_its_own_label_first(tmp_path):
    layout = type(LAYOUT)(
        **vars(LAYOUT) | {"parameters": (Parameter("a", (Set("s", 3, ("1", "1.0", "2.50")),), 0),)}
    )
    (path := tmp_path / "a.csv").write_text("a,1.0,7\na,1.00,8\na,2.5,9\n")
    assert given(path, layout) == {"a,1": 8, "a,1.0": 7, "a,2.50": 9}


@pytest.mark.parametrize("negative", ["(2.5)", "2.5-", "−2.5", "–2.5", '"(2,5)"', '"2,5-"'])
def test_negative_numbers(negative, tmp_path):
    (path := tmp_path / "data.csv").write_text(f"rate,{negative}\n", "utf-8")
    assert given(path) == {"rate": -2.5}


def test_a_table_with_blanks_between_its_cells(tmp_path):
    (path := tmp_path / "demand.txt").write_text("      2025 2030\ncoal  1    2.5\ngas   0    4\n")
    assert given(path) == DEMAND | {"demand,gas,2025": 0}
    path.write_text("      2025 2030\ncoal  1    2.5\ngas        4\n")
    with pytest.raises(gf.GefuncError, match="line 3: blanks cannot show which cell is empty"):
        given(path)


@pytest.mark.parametrize("seed", range(60))
def test_any_pivot_of_random_records(seed, tmp_path):
    pd, draw = pytest.importorskip("pandas"), random.Random(seed)
    sets = {axis.name: axis.labels for axis in LAYOUT.parameters[6].domain}
    keys = draw.sample(list(itertools.product(*sets.values())), draw.randint(6, 12))
    records = {key: draw.choice([2025, 2030, draw.randint(-9, 9) / 4]) for key in keys}
    table = (
        pd.Series(records, name="value").rename_axis(list(sets)).reorder_levels(draw.sample(list(sets), 3))
    )
    for _ in range(seed % 3):
        table = table.unstack()
    if seed % 2:
        table.to_csv(path := tmp_path / "supply.csv", sep=draw.choice(",;\t"))
    else:
        pytest.importorskip("openpyxl")
        table.to_excel(path := tmp_path / "book.xlsx", sheet_name="Supply", engine="openpyxl")
    expected = {",".join(("supply", *key)): value for key, value in records.items()}
    assert given(path) == given({"supply": table}) == expected
