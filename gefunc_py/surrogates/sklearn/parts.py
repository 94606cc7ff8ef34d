"""Helpers for the rules that import estimators.

A rule takes a fitted estimator and the converter, and returns a function of a table of rows. The tables of
rules go by the names of scikit-learn's classes, and a class takes the rule of its nearest base.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy import sparse

Function = Callable[[Any], Any]
Rule = Callable[[Any, Any], Function]


def dense(array: Any) -> Any:
    return np.asarray(array.toarray() if sparse.issparse(array) else array, np.float64)


def composed(functions: Iterable[Function]) -> Function:
    steps = list(functions)
    return lambda x: functools.reduce(lambda y, function: function(y), steps, x)


def pipeline(method: str) -> Rule:
    def rule(estimator: Any, convert: Any) -> Function:
        *early, last = (step for _, step in estimator.steps)
        return composed([*(convert(step, "transform") for step in early), convert(last, method)])

    return rule


def each(names: str, rule: Rule) -> dict[str, Rule]:
    return dict.fromkeys(names.split(), rule)
