import os
import re
from importlib.metadata import version

import hypothesis
import pytest

# The tests spend their time compiling, so the compiler's effort is turned down.
flags = ["--xla_backend_optimization_level=0"]
if version("jaxlib").startswith("0.10."):
    flags.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(flags))

hypothesis.settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=15
)
hypothesis.settings.load_profile("seeded")

# Compiling everything takes too long for `make test`, so these are left to `make test-more`.
MORE = re.compile(
    r"test_(diagnostics|gaussian_mixture|mixture|programs|selection|transformations)\.py"
    r"|test_(layouts|long_fits|mesh|plot|sklearn)\.py"
    r"|test_(derived_steps|fast_passes)\.py.*\[[4-9](\.0)?\]"
    r"|test_examples\.py(?!.*(demo|template|four_candidate|README))"
    r"|test_conformance\.py(?!.*[\[-](full|gradient|program)\])"
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tests that share compiled code run in one process: a conformance case, or else a file."""
    for item in items:
        case = getattr(item, "callspec", None) and item.callspec.params.get("case")
        item.add_marker(pytest.mark.xdist_group(case or item.path.stem))
        if MORE.search(item.nodeid):
            item.add_marker(pytest.mark.more)
