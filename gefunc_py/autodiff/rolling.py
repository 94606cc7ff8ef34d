"""Rolls code that was written element by element into array code.

Tracing unrolls a Python loop, and every later stage then pays for each of its operations. But such code is
mostly sums of terms, in which a few formulas recur with other variables and numbers. So each row is taken as
a sum, and the terms that have one formula become one array: a gather, the formula, and a scattered sum. A
long sum inside a term, or a costly part of many terms, is a row of an earlier *level*. Every sum keeps its
order, so the numbers do not change.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from gefunc_py.jaxpr.scalars import NotScalar, ScalarGraph
from gefunc_py.jaxpr.selection import add_at, select
from gefunc_py.layout import Indices

_SHORT_SUM = 4  # terms; a longer one is not written into a formula
_LONGEST_FORMULA, _MOST_LEVELS = 200, 6
_WORTH_SHARING = 250  # steps that would otherwise be repeated
_VARYING, _PARAMETER = "varying", "parameter"  # two kinds of leaf; that of a constant is its dtype

# Each entry is a kind of leaf, or an operation with the places of its operands. The last is the result.
_Formula = tuple[Any, ...]


@dataclass
class _Level:
    sums: list[int] = field(default_factory=list)
    # For each formula, a line for each of its terms: its place among the level's terms, and then its leaves.
    terms: dict[_Formula, list[list[int]]] = field(default_factory=lambda: defaultdict(list))
    owners: list[int] = field(default_factory=list)  # the place in `sums` of each term


class Rolled:
    """The graph's inputs are `columns` variables and then the parameters. It may raise NotScalar."""

    def __init__(self, graph: ScalarGraph, roots: Sequence[int], columns: int) -> None:
        self._graph, self._columns = graph, columns
        self._uses, reached = Counter(roots), set(roots)
        for node in reversed(graph.steps):
            if node in reached:
                self._uses.update(graph.steps[node].operands)
                reached.update(graph.steps[node].operands)
        self._level_of: dict[int, int] = {}  # of each long sum, and of each result that many terms share
        self._levels: list[_Level] = []
        inputs = np.array(sorted(reached - graph.steps.keys() - graph.numbers.keys()), int)
        self.variables, self.parameters = inputs[inputs < columns], inputs[inputs >= columns] - columns
        inner = {node for step in map(graph.steps.get, reached) if step for node in self._long_sums(step)}
        sizes: dict[int, int] = {}  # the steps that a term would repeat
        for node in (node for node in graph.steps if node in reached):
            operation, operands = graph.steps[node]
            steps = min(1 + sum(sizes.get(each, 0) for each in set(operands)), _LONGEST_FORMULA)
            if (
                steps > 3
                and steps * (self._uses[node] - 1) >= _WORTH_SHARING
                and operation not in graph.narrow
            ):
                inner.add(node)
            sizes[node] = 0 if node in inner else steps
        for node in sorted(inner):
            formulas = list(map(self._formula, self._terms(node)))
            self._level_of[node] = max((self._level_of.get(n, -1) for _, own in formulas for n in own)) + 1
            self._add(self._level_of[node], node, formulas)
        last = len(self._levels)
        for root in roots:
            self._add(last, root, list(map(self._formula, [root] if root in inner else self._terms(root))))

    @property
    def operations(self) -> int:
        """About how many the array code has."""
        return sum(len(formula) for level in self._levels for formula in level.terms)

    def _is_sum(self, node: int) -> bool:
        return node in self._graph.steps and self._graph.steps[node].operation is lax.add

    def _terms(self, node: int, most: float = np.inf) -> list[int]:
        """Follow a sum from its right to its left, as long as nothing else needs the part so far."""
        terms: list[int] = []
        while self._is_sum(node) and (not terms or self._uses[node] == 1) and len(terms) < most:
            node, term = self._graph.steps[node].operands
            terms.append(term)
        return [node, *reversed(terms)]

    def _long_sums(self, step: Any) -> list[int]:
        continues = step.operation is lax.add and self._uses[step.operands[0]] == 1
        return [node for node in step.operands[continues:] if len(self._terms(node, _SHORT_SUM)) > _SHORT_SUM]

    def _formula(self, term: int) -> tuple[_Formula, list[int]]:
        entries, leaves, places = list[Any](), list[int](), dict[int, int]()

        def visit(node: int, depth: int) -> int:
            if max(depth, len(entries)) > _LONGEST_FORMULA:
                raise NotScalar
            constant = self._graph.numbers.get(node)
            if constant is not None or node not in places:  # two numbers may be equal by chance
                if node in self._graph.steps and node not in self._level_of:
                    operation, operands = self._graph.steps[node]
                    entry: Any = operation, *(visit(each, depth + 1) for each in operands)
                else:
                    is_varying = node < self._columns or node in self._level_of
                    entry = _VARYING if is_varying else _PARAMETER if constant is None else constant.dtype
                    leaves.append(node)
                places[node] = len(entries)
                entries.append(entry)
            return places[node]

        visit(term, 0)
        return tuple(entries), leaves

    def _add(self, number: int, node: int, formulas: list[tuple[_Formula, list[int]]]) -> None:
        if number >= _MOST_LEVELS:
            raise NotScalar
        if number == len(self._levels):
            self._levels.append(_Level())
        level = self._levels[number]
        for formula, leaves in formulas:
            level.terms[formula].append([len(level.owners), *leaves])
            level.owners.append(len(level.sums))
        level.sums.append(node)

    def __call__(self, variables: Any, parameters: Any) -> list[Any]:
        """Compute the roots from the vectors of those `variables` and `parameters` that they read."""
        known, nodes = [variables], self.variables.tolist()
        for level in self._levels:
            place = {node: k for k, node in enumerate(nodes)}
            known.append(self._sums(level, jnp.concatenate(known), place.__getitem__, parameters))
            nodes += level.sums
        return known[-1:]

    def _sums(self, level: _Level, varying: Any, place: Callable[[int], int], parameters: Any) -> Any:
        tables = {formula: np.array(lines).T for formula, lines in level.terms.items()}
        leaves = {
            f: list(zip((e for e in f if not isinstance(e, tuple)), t[1:], strict=True))
            for f, t in tables.items()
        }
        wanted = [nodes for own in leaves.values() for kind, nodes in own if kind is _VARYING]
        places = np.array([place(node) for nodes in wanted for node in nodes.tolist()], int)
        gathered = iter(lax.split(select(varying, places), list(map(len, wanted))) if wanted else ())

        def leaf(kind: Any, nodes: Indices) -> Any:
            if kind is _VARYING:
                return next(gathered)
            if kind is _PARAMETER:
                return select(parameters, np.searchsorted(self.parameters, nodes - self._columns))
            return np.array([self._graph.numbers[node] for node in nodes.tolist()], kind)

        results = []
        for formula, own in leaves.items():
            values, given = list[Any](), (leaf(*each) for each in own)
            for entry in formula:
                values.append(
                    entry[0](*(values[k] for k in entry[1:])) if isinstance(entry, tuple) else next(given)
                )
            results.append(values[-1])
        order = np.argsort(np.concatenate([table[0] for table in tables.values()]))
        terms = select(jnp.concatenate(results), order)
        if len(level.owners) == len(level.sums):
            return terms
        zeros = np.full(len(level.sums), -0.0)  # to which adding any number gives that number
        return add_at(zeros, np.array(level.owners), terms)
