"""The `Module` that users declare their model on."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar, get_args, overload

from numpy.typing import ArrayLike

from gefunc_py.errors import GefuncError, Origin
from gefunc_py.layout import Objective, Parameter, Sense, Set, Signature, Symbol, Variable, is_tuples
from gefunc_py.model import checks, sparse
from gefunc_py.model.checks import refuse
from gefunc_py.model.declared import Declared, require_no_result
from gefunc_py.model.names import identifier_problem
from gefunc_py.model.origin import caller
from gefunc_py.model.registry import Registry
from gefunc_py.model.source import column, symbol_source
from gefunc_py.model.spec import PATHS, DeclaredFunction, Equation, Hooks, Spec
from gefunc_py.progress import log
from gefunc_py.readers.records import SourceSymbol

F = TypeVar("F", bound=Callable[..., Any])
Domain = Set | int | tuple[Set | int, ...]


class _Omitted(tuple[Set, ...]):
    """The default of `domain`. It means a scalar, unless the source of symbols has a domain."""


_OMITTED = _Omitted()


class Module:
    """The sets, variables, parameters and equations that build into one library, which is called `name`.

    symbols: where to find members, domains, bounds, starts and defaults by name, when a declaration leaves
        them out. It is the path of a GDX file or a workbook, a container of GAMSPy or GAMS Transfer, or a
        mapping from names to lists and pandas objects.
    """

    def __init__(self, name: str, *, symbols: Any = None) -> None:
        if problem := identifier_problem(name, reserved=()):  # GAMS sees it only as the stem of other names
            refuse(problem)
        self._name = name
        self._registry = Registry()
        self._source = symbol_source(symbols, self._registry)
        self._included: list[Module] = []
        self._objective: Objective | None = None
        self._hooks = Hooks()

    @property
    def name(self) -> str:
        """The name of the library and of its files."""
        return self._name

    @property
    def _variables(self) -> dict[str, Variable]:
        return self._registry.of(Variable)

    @property
    def _parameters(self) -> dict[str, Parameter]:
        return self._registry.of(Parameter)

    def __repr__(self) -> str:
        return f"<gefunc_py.Module {self._name}: {', '.join(self._registry.origins) or 'empty'}>"

    def set(
        self,
        name: str,
        size_or_labels: int | Iterable[Any] | None = None,
        *,
        within: Set | tuple[Set, ...] | None = None,
    ) -> Set:
        """Declare a set from its labels or its size, and return it for use in domains.

        With a size, the labels are the name followed by 1, 2, ... With neither, the members and the
        parents come from the module's `symbols`.

        within: a set, of which this is then a subset, or a tuple of sets. With a tuple, the members are
            tuples of labels. They keep the order given, and make one axis of an array.
        """
        parents = None if within is None else sparse.make_parents(name, within, self._registry.sets)
        if size_or_labels is None and self._source and isinstance(name, str):
            return self._source.set(name, parents)
        self._registry.check_name(name)
        if size_or_labels is None:
            if name in self._registry.of(Set) and parents is None:
                return self._registry.of(Set)[name]
            refuse(
                f"Set {name} needs a whole number or a list of labels. To take them from GAMS, write "
                'gf.Module(name, symbols="data.gdx"), or give --symbols.'
            )
        if parents is None:
            return self._registry.add(name, checks.make_set(name, size_or_labels))
        columns = sparse.label_columns(name, size_or_labels, parents)
        return self._registry.add(name, sparse.make_sparse_set(name, columns, parents))

    def variable(
        self,
        name: str,
        domain: Domain = _OMITTED,
        *,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        start: ArrayLike | None = None,
    ) -> Declared:
        """Declare a variable. An equation receives it as the argument of that name.

        What is left out comes from the module's `symbols`, if it has those.

        domain: a set, a size, or a tuple of those. Without one, the variable is a scalar.
        lower, upper: the bounds, each a number or an array that broadcasts to the domain. Without them,
            the variable is free.
        start: the starting level, in the same form. The default is 0. A start outside the bounds moves
            onto them.
        """
        self._registry.check_name(name)
        records = self._source.variable(name, domain is not _OMITTED) if self._source else None
        symbol = self._symbol(name, domain, records)
        given = {"lower": lower, "upper": upper, "level": start}
        values = (column(records, symbol, key, value) for key, value in given.items())
        self._registry.add(name, checks.make_variable(symbol, *values))
        return Declared("variable", name)

    def parameter(
        self, name: str, domain: Domain = _OMITTED, *, default: ArrayLike | None = None
    ) -> Declared:
        """Declare data that the library reads at each solve, so that new values need no new build.

        An equation receives the parameter as the argument of that name. What is left out comes from the
        module's `symbols`, if it has those.

        domain: a set, a size, or a tuple of those. Without one, the parameter is a scalar.
        default: the values of the elements that the data leave out, as a number or an array that
            broadcasts to the domain. Without a default, a missing element stops the solve.
        """
        self._registry.check_name(name)
        records = None
        if self._source and (default is None or (domain is _OMITTED and name in self._source.symbols)):
            records = self._source.find(name, "parameter")
        if self._source and default is not None and name in self._source.symbols:
            log.info("%s keeps its `default`, not the values in %s.", name, self._source.symbols.source)
        symbol = self._symbol(name, domain, records)
        default = column(records, symbol, "value", default)
        values = None if default is None else checks.make_numbers(default, symbol, "default")
        self._registry.add(name, Parameter(name, symbol.domain, values))
        return Declared("parameter", name)

    @overload
    def equation(self, function: F, /) -> F: ...

    @overload
    def equation(
        self,
        /,
        *,
        domain: Domain | None = None,
        sense: Sense = "==",
        where: ArrayLike | None = None,
        complements: str | None = None,
        external: bool = True,
    ) -> Callable[[F], F]: ...

    def equation(
        self,
        function: Any = None,
        /,
        *,
        domain: Domain | None = None,
        sense: Sense = "==",
        where: ArrayLike | None = None,
        complements: str | None = None,
        external: bool = True,
    ) -> Any:
        """Declare an equation. This is a decorator, with or without options.

        The equation takes the function's name. The function's arguments are variables and parameters,
        matched by name, and each element of its result is one row.

        domain: the sets of the rows. Without it, the shape of the result gives them.
        sense: "==", "<=" or ">=", which stands between the result and 0.
        where: a constant array of True and False that says which rows to keep.
        complements: the name of a variable of the same shape, for a complementarity problem. A row is
            then >= 0 where its element is at its lower bound, <= 0 at its upper bound, and 0 between.
        external: False for an equation that your GAMS model has in its own algebra. Its rows then take part
            in `gefunc solve`, and stay out of the library and the generated GAMS code.
        """

        def declare(function: F) -> F:
            name = self._name_of(function, "equation")
            require_no_result(complements)
            if sense not in get_args(Sense):
                refuse(f'The sense of {name} is {sense!r}. Use "==", "<=" or ">=".')
            if complements is not None and sense != "==":
                refuse(
                    f"{name} has both `sense` and `complements`. Remove `sense`: the bounds of "
                    f"{complements} decide the sign of each row."
                )
            axes = None if domain is None else checks.make_symbol(name, domain, self._registry.sets).domain
            mask = None if where is None else checks.make_mask(where, name, axes)
            if not isinstance(external, bool):
                refuse(f"`external` of {name} is {external!r}. Use True or False.")
            facts = axes, sense, mask, complements, _summary(function), caller(), external
            self._registry.add(name, Equation(name, function, (), *facts))
            return function

        return declare if function is None else declare(function)

    @overload
    def function(self, function: F, /) -> F: ...

    @overload
    def function(self, /, *, domains: Mapping[str, Domain] | None = None) -> Callable[[F], F]: ...

    def function(self, function: Any = None, /, *, domains: Mapping[str, Domain] | None = None) -> Any:
        """Declare a function that returns one number, for use in the algebra of GAMS, AMPL or AIMMS.

        This is a decorator, with or without options. The function's arguments are scalars, unless
        `domains` names them.

        domains: for AIMMS, the domain of each argument that is an array, by the argument's name.
        """

        def declare(function: F) -> F:
            name = self._name_of(function, "function")
            names = [argument.name for argument in _arguments(function, name, caller())]
            if not names:
                refuse(f"Function {name} takes no arguments. Give it at least one.")
            if not isinstance(domains, Mapping | None):
                refuse(f"`domains` of {name} must map arguments to domains, as in {{{names[0]!r}: 3}}.")
            for unknown in (domains or {}).keys() - names:
                refuse(f"Function {name} has no argument {unknown!r}.{checks.suggestion(unknown, names)}")
            arguments = tuple(
                checks.make_symbol(each, (domains or {}).get(each, ()), self._registry.sets) for each in names
            )
            for axis in (axis for argument in arguments for axis in argument.domain if is_tuples(axis)):
                refuse(f"Function {name} takes an array over {axis.name}, a set of tuples. Give its size.")
            signature = Signature(name, arguments, _summary(function))
            self._registry.add(name, DeclaredFunction(signature, function, caller()))
            return function

        return declare if function is None else declare(function)

    def include(self, *modules: Module) -> None:
        """Add all that other modules have declared so far, as GAMS allows a model only one library.

        Sets, variables and parameters of the same name are one symbol, and must agree. One declaration may
        leave out a bound, a start or a default that another gives.
        """
        for other in modules:
            if other is self:
                refuse(f"Module {self._name} cannot include itself.")
            spec = freeze(other)
            named: list[Any] = [*spec.sets, *spec.variables, *spec.parameters, *spec.equations]
            by_name = {each.name: each for each in named} | {f.signature.name: f for f in spec.functions}
            for name, each in by_name.items():
                self._registry.add(name, each, sharing=True, origin=spec.origins[name])
            if spec.objective and spec.objective != self._objective:
                self._set_objective(spec.objective.variable, spec.objective.maximize)
            self._hooks = Hooks(
                (*self._hooks.start, *(each for each in spec.hooks.start if each not in self._hooks.start)),
                (*self._hooks.stop, *(each for each in spec.hooks.stop if each not in self._hooks.stop)),
            )
            self._included += [other, *other._included]

    def on_start(self, function: F, /) -> F:
        """Run a function whenever a solve starts. This is a decorator, and brings Python into the library.

        The function may take any of the arguments `scratch_dir`, `working_dir`, `system_dir` and
        `control_file`. Each is a `Path`, or None if the host gives none.
        """
        self._hooks = replace(self._hooks, start=(*self._hooks.start, _hook(function)))
        return function

    def on_stop(self, function: F, /) -> F:
        """Run a function whenever a solve ends. Its arguments are as for `on_start`."""
        self._hooks = replace(self._hooks, stop=(*self._hooks.stop, _hook(function)))
        return function

    def minimize(self, name: str) -> None:
        """Minimise a scalar variable, in `gefunc solve` and in the generated model."""
        self._set_objective(name, maximize=False)

    def maximize(self, name: str) -> None:
        """Maximise a scalar variable, in `gefunc solve` and in the generated model."""
        self._set_objective(name, maximize=True)

    def _set_objective(self, name: str, maximize: bool) -> None:
        require_no_result(name)
        variables = self._variables
        if not isinstance(name, str) or name not in variables:
            refuse(
                f"The objective must be the name of a declared scalar variable, and {name!r} is not."
                + checks.suggestion(str(name), variables)
            )
        if variables[name].domain:
            refuse(f"The objective {name} is not a scalar. Add a scalar variable and an equation for it.")
        if self._objective is not None:
            refuse(f"The module already has the objective {self._objective.variable}. Keep one of the two.")
        self._objective = Objective(name, maximize)

    def _symbol(self, name: str, domain: Domain, records: SourceSymbol | None) -> Symbol:
        if self._source is None or records is None:
            return checks.make_symbol(name, domain, self._registry.sets)
        domain = self._source.domain(records) if domain is _OMITTED else domain
        symbol = checks.make_symbol(name, domain, self._registry.sets)
        self._source.check_domain(records, symbol)
        return symbol

    def _name_of(self, function: Any, decorator: str) -> str:
        if not callable(function):
            refuse(f"@module.{decorator} takes its options by keyword, and goes above a function.")
        name = getattr(function, "__name__", "<lambda>")
        if name == "<lambda>":
            refuse(f"The {decorator} takes its name from the Python function. Define one with `def`.")
        self._registry.check_name(name)
        return name


def included_in(module: Module) -> list[Module]:
    return module._included


def _summary(function: Callable[..., Any]) -> str:
    return (inspect.getdoc(function) or "").partition("\n")[0]


def _arguments(function: Callable[..., Any], name: str, origin: Origin) -> list[inspect.Parameter]:
    arguments = list(inspect.signature(function).parameters.values())
    if any(each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD, each.POSITIONAL_ONLY) for each in arguments):
        raise GefuncError(f"{name} has *args, **kwargs or `/`. Give each argument a plain name.", origin)
    return arguments


def _hook(function: F) -> F:
    if not inspect.isroutine(function) and not isinstance(function, partial):
        refuse("@module.on_start and @module.on_stop go above a function, with no parentheses.")
    name = getattr(function, "__name__", "The hook")
    if inspect.isgeneratorfunction(function) or inspect.iscoroutinefunction(function):
        refuse(f"{name} has `yield` or `async`, so calling it would run nothing. Make it a plain function.")
    for argument in _arguments(function, name, caller()):
        if argument.name not in PATHS and argument.default is argument.empty:
            refuse(
                f"{name} takes {argument.name!r}, but a hook can take only {', '.join(PATHS)}."
                + checks.suggestion(argument.name, PATHS)
            )
    return function


def _bind(equation: Equation, module: Module) -> Equation:
    """Match an equation's arguments by name. An undeclared one with a default keeps its default."""
    if equation.arguments:  # It was included, so its own module has settled them.
        return equation
    variables = module._variables
    known = variables.keys() | module._parameters.keys()
    bound = []
    for argument in _arguments(equation.function, equation.name, equation.origin):
        if argument.name in known:
            bound.append(argument.name)
        elif argument.default is argument.empty:
            raise GefuncError(
                f"{equation.name} takes {argument.name!r}, which is no variable or parameter of the module."
                + (checks.suggestion(argument.name, known) or " Declare it, or remove the argument."),
                equation.origin,
            )
    if equation.complements is not None and equation.complements not in list(variables):
        raise GefuncError(
            f"{equation.name} complements {equation.complements!r}, which is not the name of a variable."
            + checks.suggestion(str(equation.complements), variables),
            equation.origin,
        )
    return replace(equation, arguments=tuple(bound))


def freeze(module: Module) -> Spec:
    """Return the declarations so far, after the checks that need all of them."""
    if not isinstance(module, Module):
        refuse(f"Expected a gefunc_py.Module, not {type(module).__name__}.")
    registry = module._registry
    equations = tuple(_bind(equation, module) for equation in registry.of(Equation).values())
    for equation in equations:
        if equation.complements is not None and module._objective is not None:
            raise GefuncError(
                f"{equation.name} makes the module a complementarity problem, which has no objective. "
                "Remove `complements`, or the call to minimize or maximize.",
                equation.origin,
            )
    return Spec(
        module.name,
        tuple(registry.sets),
        tuple(module._variables.values()),
        tuple(module._parameters.values()),
        equations,
        tuple(registry.of(DeclaredFunction).values()),
        module._objective,
        module._hooks,
        dict(registry.origins),
    )
