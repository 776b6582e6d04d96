"""python -m benchmarks [NAME ...]"""

import sys
from importlib import import_module

BENCHMARKS = (
    "accuracy",
    "peers",
    "arithmetic",
    "startup",
    "scaling",
    "layouts",
    "gaps",
    "visibility",
    "barriers",
    "sampling",
    "authors_neighbors",
    "tracks",
    "reading",
    "fgp",
    "graphical",
    "uneven",
    "validation",
    "plots",
    "sweeps",
    "forests",
    "presences",
    "families",
    "outliers",
    "wild_values",
    "series",
    "motion",
    "depth",
    "period_means",
    "cubes",
    "covariates",
    "vectors",
    "passes",
    "regions",
)

for name in sys.argv[1:] or BENCHMARKS:
    if name not in BENCHMARKS:
        sys.exit(f"There is no benchmark {name!r}. Choose among {', '.join(BENCHMARKS)}.")
    print(f"\n== {name}", flush=True)
    import_module(f"benchmarks.{name}").main()
