"""Given parameters under examination. The verdict and the errors share one Hessian."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from genem._calls.call import Call, prepare_call_at
from genem._core.compiled import Compiled
from genem._core.protocols import Params
from genem._core.runtime import transformed
from genem._data.rows import Rows
from genem._engine.curvature import Curvature, curvature_at
from genem._engine.flatness import confirmed
from genem._engine.likelihood import log_likelihood
from genem._engine.problem import Problem


@dataclass
class Examined:
    problem: Problem  # with fewer rows, if there are such that have the same likelihood
    params: Params
    rows: Rows  # as given

    @cached_property
    def curvature(self) -> Curvature:
        return confirmed(self.problem, self.params, curvature_at(self.problem, self.params))

    def passed_to(self, function: Compiled[..., Any], *more: Any) -> Any:
        """`function(problem, params, curvature, *more)`, compiled while the curvature is."""
        if "curvature" not in vars(self) and not self.problem.rows.partitioned:
            curvature_at.prepare(self.problem, self.params)
            blank = curvature_at.blank(self.problem, self.params)
            function.prepare(self.problem, self.params, blank, *more)
        return function(self.problem, self.params, self.curvature, *more)


@contextmanager
def examining(model: Any, params: Any, data: Any, **options: Any) -> Iterator[Examined]:
    with prepare_call_at(model, params, data, **options) as (call, params):
        fewer = call.with_fewer_rows().searched_rows()
        problem = _cheapest(Call(call.problem._replace(rows=fewer), call.table), params)
        yield Examined(problem, params, call.problem.rows)


def _cheapest(call: Call, params: Params) -> Problem:
    """With nodes that a program's rows share, if that quadrature is accurate at this point."""
    if call.problem.model.steps_are_derived and not transformed():
        for model in call.cheaper_models():
            total, faults = log_likelihood(cheaper := call.with_model(model).problem, params)
            if np.isfinite(total) and not any(faults.values()):
                return cheaper
    return call.problem
