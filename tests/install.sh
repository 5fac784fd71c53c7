#!/usr/bin/env bash
# Install the last commit, from a wheel and from its git URL, each into a fresh environment, and fit
# a model outside the checkout. Without the extras, each thing that needs one must say how to get it.
set -euo pipefail
checkout=$(git rev-parse --show-toplevel)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
export PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_QUIET=1

for source in wheel git; do "${PYTHON:-python3}" -m venv "$source"; done
wheel/bin/pip wheel --no-deps --wheel-dir dist "git+file://$checkout"
wheel/bin/pip install dist/genem-*.whl
git/bin/pip install "git+file://$checkout"

for source in wheel git; do
  "$source/bin/python" - "$source" <<'PYTHON'
import sys
from pathlib import Path

import genem

package = Path(genem.__file__).parent
assert package.is_relative_to(sys.prefix) and (package / "py.typed").exists()
result = genem.fit(genem.models.GaussianMixture(2), genem.datasets.faithful())
assert result.converged and abs(result.log_likelihood - -1130.26396018) < 1e-6, result
print(f"Installed from {sys.argv[1]}: {result.message}")
PYTHON
done

says() {
  local advice=$1 printed && shift
  printed=$("$@" 2>&1) && return 1
  grep -F "pip install \".[$advice]\"" <<<"$printed"
}
says plot wheel/bin/python -c "import genem; genem.plot.trace"
says sklearn wheel/bin/python -c "import genem.sklearn"
says cli wheel/bin/genem fit "$checkout/genem/datasets/faithful.csv" -k 2
