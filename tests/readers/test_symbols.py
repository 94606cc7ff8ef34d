"""Sources of symbols: GDX files, containers and mappings."""

import logging
import os
import subprocess
import sys

import numpy as np
import pytest

import gefunc_py as gf
from gefunc_py.layout import Set, Symbol, sparse_set
from gefunc_py.readers.placement import dense
from gefunc_py.readers.symbols import read_symbols

pd = pytest.importorskip("pandas")

NODE, T = Set("node", 3, ("a", "b", "c")), Set("t", 2, ("2025", "2030"))
ARC = sparse_set("arc", (NODE, NODE), ([2, 0], [0, 1]))  # (c,a), (a,b)
INF = np.inf


def over(*domain):
    return Symbol("s", domain)


@pytest.fixture(scope="module")
def container():
    gt = pytest.importorskip("gams.transfer")
    made = gt.Container(system_directory=pytest.importorskip("gamspy_base").directory)
    node = gt.Set(made, "Node", records=[("C", "the port"), ("a", ""), ("b", "")])
    other, anything = gt.Alias(made, "other", node), gt.UniverseAlias(made, "anything")
    gt.Set(made, "arc", [node, other], records=[("C", "a"), ("a", "b")])
    gt.Parameter(made, "length", [node, other], records=[("a", "b", 2), ("C", "a", 3), ("b", "b", "NA")])
    gt.Parameter(made, "special", [node], records=[("a", "EPS"), ("b", -INF), ("C", INF)])
    gt.Parameter(made, "missing", ["relaxed"], records=[("b", "NA")])
    gt.Parameter(made, "loose", [anything], records=[("b", 4), ("elsewhere", 5)])
    gt.Parameter(made, "rate", records=0.5)
    levels = pd.DataFrame({"node": ["b"], "level": [2.0], "upper": [7.0]})
    gt.Variable(made, "p", "positive", [node], records=levels)
    gt.Variable(made, "q", "negative", [node])
    gt.Equation(made, "balance", "eq", [node])
    return made


@pytest.fixture(scope="module", params=["file", "container"])
def symbols(request, container, tmp_path_factory):
    if request.param == "container":
        return read_symbols(container)
    container.write(str(path := tmp_path_factory.mktemp("gdx") / "net.gdx"))
    return read_symbols(path.rename(path.with_name("Netz für 2030.GDX")))


def test_sets_and_domains_are_as_gams_declares_them(symbols):
    assert (symbols["NODE"].kind, symbols["node"].labels) == ("set", (["C", "a", "b"],))
    assert (symbols.find("other", "set").alias_of, symbols["anything"].alias_of) == ("Node", "*")
    assert symbols["arc"].labels == (["C", "a"], ["a", "b"])
    domains = [symbols[name].domain for name in ("arc", "missing", "loose", "rate")]
    assert domains == [("Node", "other"), ("relaxed",), ("*",), ()]


def test_values_are_as_gams_means_them(symbols, caplog):
    special = dense(symbols["special"], over(NODE))
    assert special.tolist() == [0, -INF, INF] and not np.signbit(special[0])
    assert dense(symbols["length"], over(ARC)).tolist() == [3, 2]  # NA outside the arcs does no harm
    assert dense(symbols["rate"], over()) == 0.5
    found = [
        dense(symbols[name], over(NODE), c).tolist() for name in "pq" for c in ("level", "lower", "upper")
    ]
    assert found == [[0, 2, 0], [0, 0, 0], [INF, 7, INF], [0, 0, 0], [-INF] * 3, [0, 0, 0]]
    with caplog.at_level(logging.WARNING):
        assert dense(symbols["loose"], over(NODE)).tolist() == [0, 4, 0]
    assert "loose(elsewhere)" in caplog.text


def test_what_does_not_fit_is_refused(symbols):
    for attempt, words in [
        (lambda: dense(symbols["missing"], over(NODE)), r"s\(b\) is NA"),
        (lambda: dense(symbols["length"], over(NODE)), "length has 2 indices here, and 1 in the module"),
        (lambda: dense(symbols["q"], over(NODE, T), "level"), "q has 1 index here, and 2"),
        (lambda: dense(symbols["special"], over(T)), "is no label of t"),
        (lambda: symbols.find("lenght", "parameter"), "no parameter lenght. The nearest names are: length"),
        (lambda: symbols.find("p", "parameter"), "has p as a variable"),
    ]:
        with pytest.raises(gf.GefuncError, match=words):
            attempt()


@pytest.mark.parametrize("compress", [False, True])
def test_a_gdx_file_that_is_cut_anywhere_is_refused(compress, container, tmp_path):
    container.write(str(path := tmp_path / "cut.gdx"), compress=compress)
    assert dense(read_symbols(path)["rate"], over()) == 0.5
    for length in reversed(range(32, path.stat().st_size)):
        os.truncate(path, length)
        with pytest.raises(gf.GefuncError, match="cut short or damaged"):
            read_symbols(path)


@pytest.mark.parametrize(
    ("given", "domain"),
    [
        ([("c", "a"), ("a", "b")], ("*", "*")),
        (np.array([["c", "a"], ["a", "b"]]), ("*", "*")),
        (pd.MultiIndex.from_tuples([("c", "a"), ("a", "b")], names=["node", "node"]), ("node", "node")),
        (pd.DataFrame({"i": ["c", "a"], "j": ["a", "b"], "element_text": ""}), ("i", "j")),
        (pd.Series({("c", "a"): True, ("b", "b"): False, ("a", "b"): True}), ("*", "*")),
    ],
)
def test_the_forms_of_a_set(given, domain):
    found = read_symbols({"Arc": given}).find("arc", "set")
    assert (found.domain, found.labels) == (domain, (["c", "a"], ["a", "b"]))


WIDE = pd.DataFrame(
    [[4, 3], [2, np.nan]], pd.Index(["c", "A"], name="node"), pd.Index([2030, 2025], name="t")
)
LONG = pd.DataFrame({"node": ["a", "c", "c"], "t": [2030.0, 2025.0, 2030.0], "value": [2, 3, 4]})


@pytest.mark.parametrize(
    "given",
    [
        WIDE,
        WIDE.T,
        WIDE.T.rename_axis(index=None, columns=None),
        WIDE.reset_index(),
        WIDE.stack(),
        LONG,
        LONG[["value", "t", "node"]].assign(note="checked").iloc[::-1],
        LONG.set_axis(["where", "when", "amount"], axis=1),
        LONG.set_index(["t", "node"]),
        {"a": {2030: 2}, "c": {"2025": 3, 2030: 4}},
        {("a", 2030): 2, ("c", 2025): 3, ("c", 2030): 4},
        [[0, 2], [0, 0], [3, 4]],
    ],
)
def test_the_forms_of_a_parameter(given):
    found = read_symbols({"s": given}).find("s", "parameter")
    assert dense(found, over(NODE, T)).tolist() == [[0, 2], [0, 0], [3, 4]]


def test_a_mapping_tells_kinds_and_domains():
    bounds = pd.DataFrame({"lower": [1.0], "level": [2.0]}, pd.Index(["b"], name="node"))
    symbols = read_symbols({"t": [2025, 2030], "k": 2, "wide": WIDE, "long": LONG, "x": bounds})
    assert {name: (each.kind, each.domain) for name, each in symbols.items()} == {
        "t": ("set", ("*",)),
        "k": ("parameter", ()),
        "wide": ("parameter", ("node", "t")),
        "long": ("parameter", ("node", "t")),
        "x": ("variable", ("node",)),
    }
    assert dense(symbols["x"], over(NODE, T), "lower").tolist() == [[-INF] * 2, [1, 1], [-INF] * 2]
    assert dense(symbols["x"], over(NODE), "upper").tolist() == [INF] * 3
    assert dense(symbols.find("t", "parameter"), over(T)).tolist() == [2025, 2030]


def test_importing_the_package_imports_no_reader_of_tables():
    code = (
        "import sys, gefunc_py.readers.symbols; print({'pandas', 'gams', 'python_calamine'} & {*sys.modules})"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_gdx_labels_in_a_windows_code_page(container, tmp_path):
    container.write(str(path := tmp_path / "old.gdx"))
    path.write_bytes(path.read_bytes().replace(b"elsewhere", "Saarbrück".encode("cp1252")))
    assert read_symbols(path)["loose"].labels == (["b", "Saarbrück"],)
