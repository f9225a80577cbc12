#!/usr/bin/env bash
# Build the wheel and the sdist, then install as a user would and run the README's example.
# Usage: check-package.sh PYTHON      (a Python that has Firedrake; its packages stay as they are)
set -euo pipefail

PYTHON=${1:?usage: check-package.sh PYTHON}
ROOT=$(cd "$(dirname "$0")/.." && pwd)
WORK=$(mktemp -d)
trap 'rm -rf "$WORK"' EXIT
unset PYTHONPATH
export PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_ROOT_USER_ACTION=ignore

cd "$WORK"
"$PYTHON" -m build --outdir dist "$ROOT" >build.log 2>&1 || { cat build.log; exit 1; }
awk '/^```/ && inside {exit} inside; /^```python/ {inside = 1}' "$ROOT/README.md" >example.py

# try NAME SOURCE: install SOURCE into a folder of its own, and run the example from an empty one.
try() {
  echo "Installing from the $1"
  "$PYTHON" -m pip install --quiet --dry-run --report report.json "$2"
  "$PYTHON" - <<'EOF'
import json

names = {item["metadata"]["name"] for item in json.load(open("report.json"))["install"]}
if others := names - {"firedrake-nitsche-vms", "firedrake_nitsche_vms"}:
    raise SystemExit(f"Installing would add or replace {', '.join(sorted(others))}.")
EOF
  "$PYTHON" -m pip install --quiet --no-deps --target "$WORK/$1/site" "$2"
  test -f "$1/site/firedrake_nitsche_vms/py.typed"
  test -f "$1/site/firedrake_nitsche_vms/_solvers/kernels.c"
  mkdir "$1/empty"
  (cd "$1/empty" && PYTHONPATH=../site "$PYTHON" "$WORK/example.py" | grep -F 0.6366)  # 2/π
}

try wheel "$WORK"/dist/*.whl
try repository "git+file://$ROOT"
mkdir -p "$ROOT/output/dist" && cp dist/* "$ROOT/output/dist"
echo "The wheel and the sdist are in output/dist"
