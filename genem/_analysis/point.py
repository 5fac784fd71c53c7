"""Given parameters under examination. The verdict and the errors share one Hessian."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from genem._calls.call import prepare_call_at
from genem._core.compiled import Compiled
from genem._core.protocols import Params
from genem._core.runtime import transformed
from genem._core.snapshot import snapshot
from genem._engine.curvature import Curvature, curvature_at
from genem._engine.likelihood import log_likelihood
from genem._engine.problem import Problem


@dataclass
class Examined:
    problem: Problem
    params: Params

    @cached_property
    def curvature(self) -> Curvature:
        return curvature_at(self.problem, self.params)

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
        cheaper = call.problem.model.steps_are_derived and call.problem.model.tried_first
        if cheaper and not transformed():  # a program's shared nodes, if they are accurate here
            with snapshot(cheaper) as model:
                problem = call.with_model(model).problem
                total, faults = log_likelihood(problem, params)
            if np.isfinite(total) and not any(faults.values()):
                call = call.with_model(model)
        yield Examined(call.problem, params)
