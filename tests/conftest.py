import gc
import os
from importlib.metadata import version

import hypothesis
import pytest

# The tests spend their time compiling, so the compiler's effort is turned down.
flags = ["--xla_backend_optimization_level=0"]
if version("jaxlib").startswith("0.10."):
    flags.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(flags))
gc.set_threshold(50_000, 20, 100)  # compiled code fills the heap, which is slow to search

hypothesis.settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=15
)
hypothesis.settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tests that share compiled code run in one process: a conformance case, or else a file."""
    for item in items:
        case = getattr(item, "callspec", None) and item.callspec.params.get("case")
        item.add_marker(pytest.mark.xdist_group(case or item.path.stem))
