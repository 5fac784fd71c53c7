"""Write gallery.md and its pictures, by running the scripts in models/: `make gallery`."""

import contextlib
import inspect
import io
import runpy
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special, stats

import genem
import genem.plot
from genem import Result, datasets

DOCS = Path(__file__).parent


def tone(result: Result, ax: Axes) -> None:
    x, y = datasets.tone()["stretchratio"], datasets.tone()["tuned"]
    for k, (intercept, slope) in enumerate(result.params["coefficients"]):
        ax.plot(x[result.predict() == k], y[result.predict() == k], ".", color=f"C{k}")
        ax.axline((2, intercept + 2 * slope), slope=slope, color=f"C{k}")
    ax.set(xlabel="stretch of the overtones", ylabel="tuned ratio")


def biochemists(result: Result, ax: Axes) -> None:
    counts, simulated = datasets.biochemists()["articles"], result.sample(100_000)["articles"]
    ax.bar(range(10), [np.mean(counts == n) for n in range(10)], color="0.8", label="data")
    ax.plot([np.mean(simulated == n) for n in range(10)], "o", label="model")
    ax.set(xlabel="articles", ylabel="share of students")
    ax.legend()


def sleepstudy(result: Result, ax: Axes) -> None:
    days = np.array([[1, 0], [1, 9]])
    ax.plot(days[:, 1], days @ result.predict().T, color="0.7")
    ax.plot(days[:, 1], days @ result.params["coefficients"], lw=3, label="population")
    ax.set(xlabel="days of little sleep", ylabel="reaction time (ms), by subject")
    ax.legend()


def lsat(result: Result, ax: Axes) -> None:
    ability, p = np.linspace(-5, 3), result.params
    ax.plot(ability, special.expit(np.outer(ability, p["slope"]) + p["intercept"]))
    ax.set(xlabel="ability", ylabel="chance of a right answer")
    ax.legend([f"item {j}" for j in range(5)])


def tobin(result: Result, ax: Axes) -> None:
    data, sd = datasets.tobin(), result.params["noise_sd"]
    wish = result.params["coefficients"] @ [np.ones(20), data["age"], data["quant"]]
    grid = np.linspace(wish.min(), wish.max())
    ax.plot(wish, data["durable"], "o", color="0.5", label="households")
    expected = grid * stats.norm.cdf(grid / sd) + sd * stats.norm.pdf(grid / sd)
    ax.plot(grid, expected, label="expected spending")
    ax.set(xlabel="linear predictor", ylabel="spending")
    ax.legend()


def dawid_skene(result: Result, ax: Axes) -> None:
    ax.plot(np.diagonal(result.params["confusion"], axis1=1, axis2=2), "o")
    ax.set(xlabel="rater", ylabel="chance of a right rating, in each class", xticks=range(5))


def pupils(result: Result, ax: Axes) -> None:
    ax.plot(result.params["chances"].T, "o-")
    ax.set(xlabel="item", ylabel="chance of passing", ylim=(0, 1))
    ax.legend([f"class {k}" for k in range(3)])


def network(result: Result, ax: Axes) -> None:
    ax.hist(result.latents()["ill"][:, 1], bins=20)
    ax.set(xlabel="posterior probability of the disease", ylabel="people")


def ozone(result: Result, ax: Axes) -> None:
    days, filled = datasets.airquality(), result.impute()
    gaps = np.isnan(days[:, :2]).any(1)
    ax.plot(filled[~gaps, 1], filled[~gaps, 0], ".", color="0.5", label="observed")
    ax.plot(filled[gaps, 1], filled[gaps, 0], "x", label="one or both imputed")
    ax.set(xlabel="solar radiation", ylabel="ozone")
    ax.legend()


def blood_groups(result: Result, ax: Axes) -> None:
    ax.bar(
        ["A", "B", "O"], result.params["frequencies"], yerr=result.standard_errors()["frequencies"]
    )
    ax.set(xlabel="allele", ylabel="frequency, with its standard error")


def regimes(result: Result, ax: Axes) -> None:
    genem.plot.states(result, column="asset", ax=ax)


class Entry(NamedTuple):
    script: str
    title: str
    field: str
    other_names: str
    draw: Callable[[Result, Axes], None] | None = None  # None if the script draws


ENTRIES = [
    Entry("faithful", "Gaussian mixture", "Clustering", "model-based clustering, latent profiles"),
    Entry("tone", "Mixture of regressions", "Regression", "latent class regression", tone),
    Entry("biochemists", "Zero-inflated Poisson", "Regression", "excess zeros", biochemists),
    Entry("tobin", "Censored regression", "Regression", "Tobit model", tobin),
    Entry("ozone", "Missing covariate", "Regression", "full-information maximum likelihood", ozone),
    Entry(
        "sleepstudy",
        "Linear mixed model",
        "Multilevel",
        "random effects, growth curves",
        sleepstudy,
    ),
    Entry("pupils", "Multilevel latent classes", "Multilevel", "latent class analysis", pupils),
    Entry("lsat", "Item response", "Psychometrics", "two-parameter logistic, IRT", lsat),
    Entry(
        "dawid_skene", "Rater agreement", "Psychometrics", "Dawid-Skene, crowdsourcing", dawid_skene
    ),
    Entry("regimes", "Regime switching", "Time series", "hidden Markov regression", regimes),
    Entry("nile", "Local level", "Time series", "Kalman filter, structural time series"),
    Entry("vans", "Counts in time", "Time series", "Poisson state-space model"),
    Entry(
        "blood_groups", "Allele frequencies", "Genetics and medicine", "gene counting", blood_groups
    ),
    Entry(
        "network", "Bayesian network", "Genetics and medicine", "hidden node, diagnosis", network
    ),
]


def program_of(script: dict[str, Any]) -> str:
    return next(inspect.getsource(v.function) for v in script.values() if hasattr(v, "describe"))


def section(entry: Entry) -> str:
    script = runpy.run_path(str(DOCS.parent / f"models/{entry.script}.py"))
    picture = f"pictures/{entry.script}.png"
    with contextlib.redirect_stdout(io.StringIO()):
        result = script["main"]() if entry.draw else script["main"](str(DOCS / picture))
    if entry.draw:
        figure = Figure(figsize=(7, 3.8), layout="constrained")
        entry.draw(result, figure.subplots())
        figure.savefig(DOCS / picture)
    about = script["__doc__"].split(" Usage:")[0].strip()
    return (
        f"## {entry.title}\n\n{about}\n\n```py\n{program_of(script)}```\n\n"
        f"[models/{entry.script}.py](../models/{entry.script}.py) gives this result:\n\n"
        f"```text\n{result}\n```\n\n![{entry.title}]({picture})\n"
    )


def main() -> None:
    lines = [
        "# Gallery\n",
        "Each model is a script in `models/`, which `make gallery` runs to write this page.\n",
        "| field | model | also known by |\n|---|---|---|",
        *(
            f"| {e.field} | [{e.title}](#{e.title.lower().replace(' ', '-')}) | {e.other_names} |"
            for e in ENTRIES
        ),
        "",
        *map(section, ENTRIES),
    ]
    (DOCS / "gallery.md").write_text("\n".join(lines), "utf-8")


if __name__ == "__main__":
    main()
