"""`gf.attach` in GAMSPy's own containers. The solve that needs a licence is in gams/test_docs.py."""

import contextlib
import functools
import inspect
import math
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest

import gefunc_py as gf
from gefunc_py.layout import Set, Symbol
from tests.hosts.gams.layouts import (
    FINGERPRINT,
    assert_same,
    layout,
    parameter,
    random_layout,
    variable,
    write,
)
from tests.hosts.gams.recorder import interpreted, read_back
from tests.hosts.gams.test_include import C, T, reactor

gp = pytest.importorskip("gamspy", reason="GAMSPy is not installed")
pandas = pytest.importorskip("pandas", reason="GAMSPy brings pandas")
pytestmark = pytest.mark.usefixtures("recording")


def library(made, folder):
    return write(made, folder).with_suffix(".so")


def declared(made):
    """A container with what the user has to declare. Its sets are in reverse order."""
    container, sets = gp.Container(), {}
    symbols = [*(c.variable for c in made.columns if not c.slack_of), *made.parameters]
    for axis in dict.fromkeys([*made.sets, *(axis for symbol in symbols for axis in symbol.domain)]):
        domain = [sets[each] for each in Symbol("", axis.parents).index_sets] or ["*"]
        sets[axis] = gp.Set(container, axis.name or f"n{axis.size}", domain, records=list(axis.labels[::-1]))
    for symbol in symbols:
        kind = gp.Parameter if symbol in made.parameters else gp.Variable
        kind(container, symbol.name, domain=[sets[axis] for axis in symbol.index_sets])
    return container


def solve_of(container, attached, problem="NLP"):
    arguments = {f.name: getattr(attached, f.name) for f in fields(attached) if f.name[0] != "_"}
    assert arguments.keys() <= inspect.signature(gp.Model).parameters.keys()
    if problem == "NLP":
        arguments |= {"sense": "min", "objective": gp.Variable(container, "goal")}
    return read_back(gp.Model(container, "mine", problem=problem, **arguments))


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("seeds", [range(8), pytest.param(range(8, 44), marks=pytest.mark.slow)])
def test_random_layouts_read_back(seeds, sparse, tmp_path):
    for seed in seeds:
        made = random_layout(seed, sparse)
        container, path = declared(made), library(made, tmp_path)
        solve = solve_of(container, gf.attach(container, path))
        assert_same(solve, made)
        assert solve.library == path


def sent(container):
    return Path(container._process_directory, "m.dat").read_text().splitlines()


def test_parameters_go_by_label_with_every_digit_and_again_on_request(tmp_path):
    container = declared(made := reactor())
    container["k"].setRecords([("ethanol", 0.1 + 0.2)])
    attached = gf.attach(container, library(made, tmp_path))
    expected = [f"* gefunc fingerprint {FINGERPRINT}", 'k,"water",0.0', 'k,"ethanol",0.30000000000000004']
    assert sent(container) == expected
    container["k"].setRecords([("ethanol", gp.SpecialValues.EPS), ("water", -math.inf)])
    attached.send()
    assert sent(container)[1:] == ['k,"water",-inf', 'k,"ethanol",0.0']
    container["k"].setRecords([("water", gp.SpecialValues.NA)])
    with pytest.raises(gf.GefuncError, match=r"k\(water\) is NA"):
        attached.send()


STALE = ("m_data_not_sent", ())


def scalar(value):
    """Records for a scalar. GAMSPy would have GAMS assign a bare number."""
    return pandas.DataFrame({"value": [value]})


def test_a_plain_model_is_guarded_until_the_changed_data_are_sent(tmp_path):
    parameters = [parameter("k", (T, C)), parameter("q")]
    made = layout([variable("x", (T,))], {Symbol("e", (T,)): np.tri(12, k=-2)}, parameters)
    container = declared(made)
    attached = gf.attach(container, library(made, tmp_path))
    model = gp.Model(
        container,
        "mine",
        problem="CNS",
        equations=attached.equations,
        external_module=attached.external_module,
    )
    assert_same(read_back(model), made)
    for name, records in (
        ("k", [("t3", "water", 0.1 + 0.2)]),
        ("k", [("t3", "water", 0.3)]),
        ("k", [("t4", "water", -math.inf), ("t5", "water", gp.SpecialValues.EPS)]),
        ("q", scalar(2.0)),
        ("q", scalar(0.0)),
    ):
        container[name].setRecords(records)
        stale = read_back(model)
        assert stale.columns()[-1] == STALE and stale.pattern().nnz == made.pattern.nnz + 1
        attached.send()
        assert_same(read_back(model), made)


def test_a_send_that_fails_leaves_the_guard_in_force(tmp_path, monkeypatch):
    container = declared(made := reactor())
    attached = gf.attach(container, library(made, tmp_path))
    container["k"].setRecords([("water", 1)])

    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(gp.Parameter, "setRecords", interrupt)
    with pytest.raises(KeyboardInterrupt):
        attached.send()
    assert sent(container)[1:] == ["* gefunc unsent send()"]


@pytest.fixture
def solved(monkeypatch):
    """The rows and the data of each solve that reaches GAMSPy."""
    found = []

    @functools.wraps(gp.Model.solve)
    def solve(self, *arguments, **options):
        found.append(read_back(self))
        return arguments, options

    monkeypatch.setattr(gp.Model, "solve", solve)
    return found


def test_the_attachments_model_sends_before_each_solve(solved, tmp_path):
    container = declared(made := reactor())
    attached = gf.attach(container, library(made, tmp_path))
    limit = gp.Equation(container, "limit", definition=container["cost"] >= 1)
    model = attached.model(equations=[limit, *attached.equations], sense="min", objective=container["cost"])
    assert isinstance(model, gp.Model) and model.problem == gp.Problem.NLP
    for value in (1.5, 2.5):
        container["k"].setRecords([("water", value)])
        assert model.solve("conopt", output=None) == (("conopt",), {"output": None})
        assert_same(solved[-1], made)
        assert f'k,"water",{value}\n' in solved[-1].data.decode()
    assert solved[-1].members[:-1] == ["limit", "balance", "budget"]
    assert attached.model(problem="CNS").name != model.name


def test_the_attachments_model_solves_in_a_loop_where_records_are_out_of_reach(tmp_path, monkeypatch):
    # The end of a loop reads its results, which no GAMS has written.
    monkeypatch.setattr("gamspy._control_flow._synch_loop_with_gams", gp.Container._synch_with_gams)
    container = declared(made := reactor())
    model = gf.attach(container, library(made, tmp_path)).model(sense="min", objective=container["cost"])
    container["k"][...] = 2  # GAMS alone has the new values
    with gp.Loop(container["c"]):
        assert model.solve() is None
    assert any(line.startswith(f"solve {model.name}") for line in container._execution_engine.lines)


def test_a_frozen_model_cannot_modify_the_librarys_parameters(tmp_path):
    container = declared(made := reactor())
    model = gf.attach(container, library(made, tmp_path)).model(sense="min", objective=container["cost"])
    with pytest.raises(gp.exceptions.ValidationError, match="`k` cannot be in a condition"):
        model.freeze([container["k"]])


@pytest.mark.parametrize(
    ("arguments", "options"),
    [((), {"backend": "engine"}), ((), {"backend": "neos"}), ((None,) * 5 + ("engine",), {})],
)
def test_a_solve_on_another_machine_is_refused(arguments, options, solved, tmp_path):
    container = declared(made := reactor())
    model = gf.attach(container, library(made, tmp_path)).model(problem="CNS")
    with pytest.raises(gf.GefuncError, match=r"backend='(engine|neos)'.* Solve it locally"):
        model.solve(*arguments, **options)
    assert not solved


@pytest.mark.parametrize(
    ("domain", "start", "levels"),
    [((), 0.5, {(): 0.5}), ((C,), [0, 2.5], {("water",): 0, ("ethanol",): 2.5})],
)
def test_the_slacks_have_their_starts(domain, start, levels, tmp_path):
    equation = Symbol("e", domain)
    made = layout([variable("x")], {equation: np.ones((equation.size, 1))}, slack={"e": start})
    container = declared(made)
    model = gf.attach(container, library(made, tmp_path)).model(problem="CNS")
    assert interpreted(model)["e_slack"].fields["l"] == levels


def test_the_data_go_where_gamspy_has_gams_keep_its_scratch_files():
    from gamspy._execution import SocketEngine

    container = gp.Container()
    assert (
        SocketEngine(container)._prepare_hidden_options("job", True)["scrdir"] == container._process_directory
    )


def test_other_names_subsets_and_other_cases(tmp_path):
    container, made = gp.Container(), reactor(budget={"description": 'The "net" 5%1'})
    hours = gp.Set(container, "hours", records=[f"T{k}" for k in range(20)])
    day = gp.Set(container, "day", hours, records=[f"T{k}" for k in range(1, 13)])
    every = gp.Set(container, "every", records=["oil", "Ethanol", "water"])
    gp.Set(container, "c", every, records=["Ethanol", "water"])
    gp.Variable(container, "conc", domain=[hours, every])
    gp.Variable(container, "cost")
    rate = gp.Parameter(container, "rate", every, records=[("oil", 1), ("Ethanol", 2)])
    attached = gf.attach(container, library(made, tmp_path), symbols={"t": day, "k": rate})
    assert_same(solve_of(container, attached), made)
    assert sent(container)[1:] == ['k,"water",0.0', 'k,"ethanol",2.0']


def test_a_complementarity_problem(tmp_path):
    equations = {Symbol("e", (Set("", 2),)): [[0, 0, 0], [1, 1, 1]], Symbol("f", ()): [[1, 0, 1]]}
    variables = [variable("x", (C,), 0), variable("z")]
    container = declared(made := layout(variables, equations, e={"complements": "x"}, f={"complements": "z"}))
    solve = solve_of(container, gf.attach(container, library(made, tmp_path)), "MCP")
    assert solve.members[:-1] == ["e.x", "f.z"]
    model = gf.attach(declared(made), library(made, tmp_path)).model()
    assert model.problem == gp.Problem.MCP and read_back(model).members[:-1] == ["e.x", "f.z"]
    assert (solve.pattern() != made.pattern).nnz == 0


def test_a_folder_with_an_apostrophe(tmp_path):
    container = declared(made := reactor())
    path = library(made, tmp_path / "it's my café")
    assert solve_of(container, gf.attach(container, path)).library.is_file()


def test_a_library_can_be_attached_again(tmp_path):
    container = declared(made := reactor())
    first = gf.attach(container, path := library(made, tmp_path))
    again = gf.attach(container, path)
    assert [equation.name for equation in again.equations] == ["balance", "budget"]
    assert all("=x=" in equation.getDefinition() for equation in again.equations)
    container["k"].setRecords([("water", 2)])
    first.send()
    (copy,) = [each for each in container.getParameters() if "sent" in each.name]
    assert copy.toDict()["water"] == 2 and copy.name in again.equations[1].getDefinition()


@pytest.mark.slow
def test_the_result_has_the_types_that_gamspy_declares(tmp_path):
    api = pytest.importorskip("mypy.api", reason="mypy is not installed")
    use = """
import gamspy as gp
from gefunc_py import attach
a = attach(gp.Container(), "m.so")
gp.Model(equations=a.equations, matches=a.matches, external_module=a.external_module)
model: gp.Model = a.model('mine', equations=a.equations, sense='min')
gp.Model(equations=a.external_module)  # type: ignore[arg-type]
"""
    options = ["--follow-imports=silent", "--warn-unused-ignores", "--ignore-missing-imports"]
    with contextlib.chdir(Path(__file__).parents[3]):
        output, _, status = api.run(["-c", use, "--cache-dir", str(tmp_path), "--config-file=", *options])
    assert status == 0, output


def test_a_bare_size_takes_any_labels_in_their_order(tmp_path):
    made = layout([variable("x", (Set("", 3),))], {Symbol("e", ()): np.ones((1, 3))})
    container = gp.Container()
    gp.Variable(container, "x", domain=gp.Set(container, "i", records=["c", "a", "b"]))
    solve = solve_of(container, gf.attach(container, library(made, tmp_path)))
    assert solve.columns() == [("x", (label,)) for label in "cab"]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda m: {"nothing": m["t"]}, "`symbols` has 'nothing'"),
        (lambda m: {"conc": m["k"]}, "conc must be a gamspy.Variable"),
        (lambda m: {"conc": m["cost"]}, "conc has 0 indices"),
        (lambda m: {"conc": gp.Variable(m, "v", domain=[m["c"], m["t"]])}, "conc is declared over c"),
        (lambda m: m["t"].setRecords([*T.labels[1:], "t13"]), "It lacks t1. The build lacks t13."),
        (lambda m: m["t"].setRecords([*T.labels, "t13"]), "has 13 labels"),
        (lambda m: gp.Equation(m, "budget"), "already has budget"),
    ],
)
def test_a_mismatch_is_named_before_anything_is_added(spoil, message, tmp_path):
    container = declared(made := reactor())
    symbols = spoil(container)
    before = container.listSymbols()
    with pytest.raises(gf.GefuncError, match=message):
        gf.attach(container, library(made, tmp_path), symbols=symbols if isinstance(symbols, dict) else None)
    assert container.listSymbols() == before


def test_what_is_missing_is_named(tmp_path):
    with pytest.raises(gf.GefuncError, match="needs the Variable conc"):
        gf.attach(gp.Container(), library(reactor(), tmp_path))
    with pytest.raises(gf.GefuncError, match="Build the model first"):
        gf.attach(gp.Container(), tmp_path / "other.so")
