"""A workbook or a text file as a module's source of symbols."""

import numpy as np
import pytest

import gefunc_py as gf
from gefunc_py.model import freeze
from tests.readers.saving import as_text, as_workbook

SHEETS = {
    "Notes": "A small network / Version,2",
    "node": "node,Height (m),comment / north,10,the source / east,20 / south,5",
    "year": "2025 / 2030",
    "arc": "from,to,length / north,east,12.5 / east,south,3",
    "demand": "Demand in GWh / ,2025,2030 / east,1,2 / south,,4",
    "Scalars": "rate,0.25 / floor,2",
    "p": "node,lower,level / north,1,7 / east,2",
}
OTHERS = {
    "node": "north / east / south",
    "year": "Period / 2025 / 2030",
    "arc": "north,east / east,south",
    "height": "north,10 / east,20 / south,5",
    "length": "node,node.1,value,note / north,east,12.5,new / east,south,3",
    "demand": "value,node,year / 1,east,2025 / 2,east,2030 / 4,south,2030",
    "rate": "0.25",
    "p": SHEETS["p"],
}
LISTED = (
    "node,north / node,east / node,south / year,2025 / year,2030 / arc,north,east / arc,east,south / "
    "height,north,10 / height,east,20 / height,south,5 / length,north,east,12.5 / length,east,south,3 / "
    "demand,east,2025,1 / demand,east,2030,2 / demand,south,2030,4 / rate,0.25"
)
SOURCES = {
    "columns": lambda folder: as_workbook(folder, SHEETS),
    "sheets": lambda folder: as_workbook(folder, OTHERS),
    "rows": lambda folder: as_workbook(folder, {"Sheet1": LISTED}),
    "text": lambda folder: as_text(folder, "network", LISTED, ";", ","),
}


@pytest.mark.parametrize("form", SOURCES)
def test_a_module_finds_its_sets_domains_and_values(form, tmp_path):
    module = gf.Module("net", symbols=SOURCES[form](tmp_path))
    arc, year, node = module.set("arc"), module.set("year"), module.set("node")
    assert (arc.labels, year.labels) == ((("north", "east"), ("east", "south")), ("2025", "2030"))
    module.parameter("length", arc)
    for name in ("height", "demand", "rate"):
        module.parameter(name)
    module.variable("p", node)

    @module.equation
    def balance(p):
        return p

    spec = freeze(module)
    expected = [[12.5, 3], [10, 20, 5], [[0, 0], [1, 2], [0, 4]], 0.25]
    assert [each.default.tolist() for each in spec.parameters] == expected
    if form in ("columns", "sheets"):
        (p,) = spec.variables
        assert [x.tolist() for x in (p.lower, p.start, p.upper)] == [[1, 2, -np.inf], [7, 2, 0], [np.inf] * 3]


@pytest.mark.parametrize(
    ("sheets", "words"),
    [
        ({"demand": ",2025,2030 / east,1,#DIV/0!"}, "cell C2: '#DIV/0!'"),
        ({"demand": ",2025,2030 / eats,1,2"}, "Did you mean 'east'"),
        ({"demand": "east,1"}, "demand has 1 index here, and 2"),
        ({"demnad": "east,1"}, "nearest names are: demnad"),
    ],
)
def test_a_faulty_sheet(sheets, words, tmp_path):
    module = gf.Module(
        "net", symbols=as_workbook(tmp_path, {k: SHEETS[k] for k in ("node", "year")} | sheets)
    )
    with pytest.raises(gf.GefuncError, match=words):
        module.parameter("demand", (module.set("node"), module.set("year")))


@pytest.mark.parametrize(
    "text",
    [
        "coal / gas",
        "Unit / coal / gas",
        "# exported today /  / unit,cap / ,MW / coal,1 / gas,2 / Total,3",
        "Details,Values / cap,unit / 1,coal / 2,gas",
        "Fuel,cap,note / coal,1,old / gas,2",
    ],
)
def test_the_forms_of_a_set(text, tmp_path):
    assert gf.Module("m", symbols=as_workbook(tmp_path, {"unit": text})).set("unit").labels == ("coal", "gas")
