"""Run the benchmarks: ``python tests/benchmarks/run.py [rules] [imm] [centre] [engines]``."""

import importlib
import os
import sys
from pathlib import Path


def main():
    # BLAS reads these once, when NumPy is first imported.
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[name] = "1"
    known = sorted(
        path.stem.removeprefix("bench_") for path in Path(__file__).parent.glob("bench_*")
    )
    names = sys.argv[1:] or known
    if unknown := set(names) - set(known):
        sys.exit(f"There is no benchmark named {min(unknown)!r}; choose from {', '.join(known)}.")
    for name in names:
        for row in importlib.import_module(f"bench_{name}").rows():
            verdict = "met" if row.met else "MISSED"
            print(
                f"{row.work}\n  beside {row.beside}\n  {row.ratio:.2f}  ({row.target}: {verdict})"
            )


if __name__ == "__main__":
    main()
