"""The model object that a program becomes once the shape of a row is known."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, wraps
from typing import Any

import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from genem._core.errors import InputError
from genem._core.protocols import Dynamics, Expect, Params
from genem._core.runtime import entry
from genem._core.simplification import traced_once
from genem._core.snapshot import Snapshot, snapshot
from genem._data.groups import MEMBER
from genem._inference.weighted import Weighted
from genem._program import causes, e_step, generate, state_space
from genem._program.analysis import Analysis
from genem._program.gram_kernel import GramKernel
from genem._program.kernel import ProductKernel
from genem._program.m_step import maximise
from genem._program.outline import Latents, Runner
from genem._program.padding import is_blind_to_padding
from genem._program.passes import GRAM, PRODUCTS, ROW_WISE
from genem._program.recording import Replay
from genem._program.specification import Specification
from genem._program.start import Starter
from genem._program.statistics import Factorised
from genem._program.structure import Structure
from genem._statistics.factors import same_moments


def _with_one_trace(method: Any) -> Any:
    """The engine asks for these many times, and each would otherwise run the program again."""

    @partial(traced_once, static=(0,))
    def compiled(bare: "BoundProgram", arrays: tuple[Any, ...], *arguments: Any) -> Snapshot:
        # NumPyro orders a distribution's leaves anew in each process, which JAX's cache would miss.
        with snapshot(method(replace(bare, arrays=arrays), *arguments)) as result:
            return result

    @wraps(method)
    def call(self: "BoundProgram", *arguments: Any) -> Any:
        return compiled(replace(self, arrays=()), self.arrays, *arguments).restore()

    return call


@partial(traced_once, static=(1,))
def _summed(runner: Runner, sites: tuple[str, ...], params: Params, x: Any, z: Latents) -> Array:
    return runner.summed(params, x, z, sites)


@dataclass(frozen=True)
class BoundProgram:
    """It meets the protocol of `Model`, and the engine knows no more of it."""

    specification: Specification
    arrays: tuple[Any, ...]  # the source's
    spacing: float | None = None  # of the nodes, if all rows share them

    accepts_missing = init_accepts_repeats = steps_are_derived = True

    @property
    def source(self) -> Any:
        """The `ProgramModel`."""
        return self.specification.recording.source.restore(self.arrays)

    @property
    def analysis(self) -> Analysis:
        return self.specification.analysis(self.arrays)

    def bind(self, data: Any) -> "BoundProgram":
        return self.source.bind(data)

    def reads_sequences(self, steps: Any) -> bool:
        return self.analysis.outline.markov is not None and not self._structure

    def __getattr__(self, name: str) -> Any:
        if name in ("columns", "accepts_text", "axes", "structure", "groups_are_sequences"):
            return getattr(self.source, name)
        raise AttributeError(name)

    @property
    def transitions(self) -> Any:
        outline = self.analysis.outline
        return self._transitions if self.reads_sequences(None) and not outline.state_space else None

    @property
    def dynamics(self) -> Any:
        return self._dynamics if self.analysis.outline.state_space and not self._structure else None

    @property
    def approximate(self) -> bool:
        return bool(self.analysis.outline.state_space and self.analysis.e_step.obstacle)

    @property
    def quadratic(self) -> bool:
        return self.analysis.data_pass.quadratic

    @property
    def by_importance_sampling(self) -> bool:
        return bool(self.analysis.e_step.points)

    @property
    def predict(self) -> Any:
        """If the latents have no joint posterior that could be shown."""
        return self._predict if self._structure and not self._structure.states else None

    @property
    def cannot_overrun(self) -> bool:
        return not self.analysis.may_overrun

    @property
    def may_stall(self) -> bool:
        """Whether EM may crawl, and its updates are dear: there is no kernel for them."""
        return not (self.is_discrete or self.block_kernel)

    @property
    def has_parts(self) -> bool:
        return self._structure is not None

    @property
    def is_discrete(self) -> bool:
        return not self.analysis.outline.continuous

    @property
    def lacks_log_joint(self) -> bool:
        return self.analysis.without_density is not None

    @property
    def variances(self) -> Any:
        normal = self.analysis.observes_normals and not self.approximate
        return partial(generate.variances, self._runner) if normal else None

    @property
    def constraints(self) -> dict[str, Any]:
        return self.analysis.outline.constraints

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        return self.analysis.outline.shapes

    @property
    def default_restarts(self) -> int | None:
        """Without a discrete latent or a nonlinear regression, local optima are rare."""
        return None if self.analysis.outline.discrete or self.analysis.curve else 2

    @property
    def states_are_joint(self) -> bool:
        return not self._structure and sum(z.size for z in self.analysis.outline.discrete) > 1

    @property
    def log_prior(self) -> Any:
        return self._runner.log_prior if self.analysis.outline.sites("prior") else None

    @property
    def block_kernel(self) -> Any:
        kernel: Any = {PRODUCTS: ProductKernel, GRAM: GramKernel}.get(self.analysis.data_pass.kind)
        kernel = partial(ProductKernel, spacing=self.spacing) if self.spacing else kernel
        return kernel and partial(kernel, Factorised(self._runner, self.analysis))

    @property
    def tried_first(self) -> list["BoundProgram"]:
        spacings = () if self.spacing else self.analysis.data_pass.spacings
        return [replace(self, spacing=spacing) for spacing in spacings]

    @property
    def posterior_like(self) -> Any:
        """A fit with a kernel may have no other use for the posterior, which is slow to trace."""
        outline, point = self.analysis.outline, np.zeros((1, 1))
        if not (outline.continuous or self._structure):
            return partial(Weighted, outline.states, point)
        states = outline.states if outline.discrete else None
        return partial(Weighted, states, point, point) if self.spacing else None

    @_with_one_trace
    def log_joint(self, params: Params, x: Any, z: Any) -> Array:
        return self._runner.log_joint(params, x, self._named(z))

    def partial_log_joint(self, names: frozenset[str]) -> Callable[..., Array]:
        reached = self.analysis.sites_reached_by(names)
        if reached == self.analysis.sites_reached_by(None):
            return self.log_joint
        return lambda params, x, z: _summed(self._runner, tuple(reached), params, x, self._named(z))

    def equivalent_rows(self, data: Any, weights: np.ndarray) -> Any:
        """The likelihood of a factor model sees only the mean and the covariance."""
        return same_moments(data, weights) if self.analysis.data_pass.quadratic else None

    @_with_one_trace
    def _transitions(self, params: Params, x: Any) -> Array:
        outline = self.analysis.outline
        name, latents = str(outline.markov), outline.any_latents()
        return self._runner.read(
            params, x, latents, lambda tape: tape.sites[name].distribution.probs
        )

    @_with_one_trace
    def _dynamics(self, params: Params, x: Any) -> Dynamics:
        return state_space.dynamics(self._runner, params, x)

    @_with_one_trace
    def log_emission(self, params: Params, x: Any, state: Array) -> Array:
        return self._runner.log_density(params, x, self.analysis.outline.named(state), "observed")

    @_with_one_trace
    def posterior(self, params: Params, x: Any) -> Distribution:
        if self._structure:
            return self._structure.for_row(x).posterior(self._runner, params, x)
        return e_step.posterior(self._runner, self.analysis.e_step, params, x, self._products)

    def m_step(
        self,
        params: Params,
        expect: Expect,
        fixed: Params | None = None,
        one_pass: Any = False,
        expect_may_loop: bool = False,
    ) -> Params:
        def named(function: Any, gradient_at: Any) -> Any:
            return expect(lambda at, x, z: function(at, x, self._named(z)), gradient_at=gradient_at)

        plan, options = self.analysis.m_step, (one_pass, self._products, expect_may_loop)
        return maximise(self._runner, plan, params, fixed or {}, named, *options)

    def init(
        self, key: Array, data: Any, given: Any = None, attempt: Any = 0, fixed: Any = None
    ) -> Params:
        if self._structure:
            data = self._structure.for_row(entry(data, 0)).rows_for_starts(data)
        return Starter(self._runner, self.analysis, fixed or {})(key, data, given or {}, attempt)

    def sample(self, params: Params, key: Array, x: Any = None, state: Any = 0) -> Any:
        inputs, chain = self.analysis.inputs, self.analysis.outline.markov
        if self._structure:
            return self._structure.for_row(x).sample(self._runner, inputs, params, key, x)
        known = {chain: 0 if state is None else state} if chain else {}
        return generate.sample(self._runner, inputs, params, key, x, known)

    def impute(self, params: Params, x: Any, expect: Any) -> Any:
        fill: Any = self._structure.for_row(x).impute if self._structure else generate.impute
        return fill(
            self._runner, not self.analysis.e_step.obstacle, params, x, self._over_named(expect)
        )

    def latents(self, z: Any) -> dict[str, Array]:
        """By name; a discrete one as indicators of its levels."""
        z = self._named(z)
        if self._structure:
            return self._structure.latents(z)
        return {one.name: one.reported(z[one.name]) for one in self.analysis.outline.latents}

    def complaints(self, params: Params, x: Any) -> dict[str, Array]:
        return self._causes(partial(causes.of_nan, self._runner, params), x)

    def impossibilities(self, params: Params, x: Any) -> dict[str, Array]:
        return self._causes(partial(causes.of_zero, self._runner, params), x)

    def validate(self, data: Any) -> None:
        self.source.validate(data)
        padded = isinstance(data, dict) and MEMBER in data and not data[MEMBER].all()
        if padded and is_blind_to_padding(self._runner, data) is False:
            raise InputError(
                "The program depends on how far the groups are padded, as len(), sum() and mean() "
                'over a group do. Leave the padding out, as in y.sum(where=row["_member"]).'
            )

    def takes_any_width(self, data: Any) -> bool:
        """A kernel, and Newton's method for a closed form, keep sums for each place in a row."""
        analysis = (bound := self.bind(data)).analysis
        by_place = analysis.m_step.natural or analysis.loose.natural or bound.reads_sequences(data)
        if by_place or analysis.data_pass.kind != ROW_WISE:
            return False
        return bool(is_blind_to_padding(bound._runner, data))

    def _causes(self, ask: Any, x: Any) -> dict[str, Array]:
        return self._structure.for_row(x).causes(ask, x) if self._structure else ask(x)

    def _predict(self, params: Params, x: Any, expect: Any) -> Any:
        assert self._structure is not None
        return self._structure.predict(self._runner, params, x, self._over_named(expect))

    def _over_named(self, expect: Any) -> Any:
        return lambda function: expect(lambda z: function(self._named(z)))

    def _named(self, z: Any) -> Latents:
        return (self._structure or self.analysis.outline).named(z)

    @property
    def _structure(self) -> Structure | None:
        return self.analysis.structure

    @property
    def _products(self) -> tuple[str, ...]:
        """The sites that get their matrix products within a row-wise pass."""
        plan = self.analysis.data_pass
        mixed = plan.kind == ROW_WISE and not self.analysis.outline.continuous
        return plan.exponential if mixed else ()

    @property
    def _runner(self) -> Runner:
        return Runner(Replay(self.specification.recording, self.arrays), self.analysis.outline)
