"""A fit's status in words."""

from typing import Any

import numpy as np

from genem._core.errors import listed, warn
from genem._core.runtime import traced
from genem._engine.status import Status
from genem._engine.verdict import Findings

_CHECK = "genem.check(model, data) looks for mistakes in a model."


def describe(
    status: Status, findings: Findings, iterations: int, started: bool, derived: bool
) -> str:
    """What happened, the cause, and the remedy. Steps that genem `derived` are not in doubt."""
    causes = "the start lies at a bound, a covariate needs centring"
    if derived:
        causes += ", or the density has a kink or a jump."
        fall = "The density may have a jump, or be lost in rounding."
    else:
        causes = f"tol is too loose, {causes}, log_joint has a kink, or m_step is wrong. {_CHECK}"
        fall = f"m_step may be wrong. {_CHECK}"
    sloping, broken = flagged(findings.sloping), flagged(findings.broken)
    remedy = "A component may be empty or have collapsed. Try another start."
    if not started:
        culprit = "at the start, the likelihood is"
        remedy = "Give init= values of the right size, or rescale the data."
    elif broken or findings.differentiable:
        culprit = f"an update made {broken or 'the likelihood'}"
    else:
        culprit = f"the derivatives of {'the density' if derived else 'log_joint'} are"
    posterior = "; ".join(raised(findings.posterior))
    if derived and "disagrees" in posterior:
        posterior += (
            ". Rounding does that if a variance is 0 or a correlation is 1 or -1, and a model with "
            "fewer random effects then fits as well"
        )
    texts = {
        Status.CONVERGED: f"Converged after {iterations} updates: the gradient vanishes.",
        Status.MAX_ITER: f"Not converged after {iterations} updates. Raise max_iter.",
        Status.NOT_STATIONARY: (
            f"Not stationary: the updates stopped after {iterations}, but the gradient for "
            f"{sloping} is not zero. Either {causes}"
        ),
        Status.SADDLE: (
            "Stopped at a saddle, not a maximum: EM keeps the symmetry of its start, such as equal "
            "components. Start them apart."
        ),
        Status.DEGENERATE: (
            f"The fit is degenerate: {'; '.join(raised(findings.faults))}. Try fewer components or "
            "parameters, more restarts, or a prior."
        ),
        Status.INEXACT_POSTERIOR: f"Not converged: {posterior}. {_CHECK}",
        Status.DECREASED: (
            f"Update {iterations} lowered the likelihood, so the parameters before it are kept, "
            f"where the gradient for {sloping} is not zero. {fall}"
        ),
        Status.NON_FINITE: (
            f"Not converged: {culprit} NaN or infinite, so the last good "
            f"parameters are kept. {remedy}"
        ),
        Status.INVALID_INPUT: "The input is invalid. The same call outside jit and vmap says why.",
    }
    return " ".join([texts[status], *notes(status, findings)])


def notes(status: Status, findings: Findings) -> list[str]:
    """What deserves a warning even in a fit that converged."""
    cautions = [f"Note that {text}." for text in raised(findings.cautions)]
    return cautions + (_idle_notes(findings) if status <= Status.SADDLE else [])


def _idle_notes(findings: Findings) -> list[str]:
    entries = [
        name + "".join(f"[{i}]" for i in index)
        for name, flags in findings.idle.items()
        for index in np.argwhere(flags)
    ]
    hint = (
        "is a component empty, a latent without effect, or a curve flat from its start? Try init="
    )
    return [f"The likelihood does not depend on {listed(entries)} here: {hint}"] if entries else []


def warn_of_posterior(faults: dict[str, Any]) -> None:
    if not traced(faults) and (problems := raised(faults)):
        warn(f"The result is unreliable: {'; '.join(problems)}.")


def raised(faults: dict[str, Any]) -> list[str]:
    """The messages whose flags are set, filled in with the first few positions."""
    messages = []
    for text, flags in faults.items():
        positions = np.flatnonzero(flags)
        messages += [text.format(position) for position in positions[:3]]
        if len(positions) > 3:
            messages[-1] += f" (likewise {listed(map(str, positions[3:]))})"
    return messages


def flagged(flags: dict[str, Any]) -> str:
    return listed(repr(name) for name, flag in flags.items() if np.any(flag))
