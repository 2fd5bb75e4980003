"""The figures of docs/performance.md.

    .venv/bin/python scripts/benchmark.py [SECTION…]

Whatever is compared is timed alternately in one run, and the fastest of each is kept. parlss is
timed warm, as a whole call through PETSc, with its spin-up, pilot, γ and error bars.
"""

import json
import os
import subprocess
import sys
import warnings

os.environ["OMP_NUM_THREADS"] = "1"

from benchmarks import (
    counting,
    fields,
    fits,
    gradients,
    processes,
    replicas,
    solves,
    true_slope,
    two_ways,
)
from benchmarks.timing import ENVIRONMENT, one

import parlss
from parlss.core.text import table

SECTIONS = (
    *(true_slope.check, true_slope.responses, true_slope.routes, true_slope.gradient),
    true_slope.auto_ranks,
    gradients.whole_gradient,
    two_ways.two_ways,
    *(solves.speed, solves.response, solves.lanes, solves.kernels, solves.size, solves.accuracy),
    *(solves.adjoint, solves.statistics, solves.schemes, solves.black_box),
    *(fields.large, fields.stirred, fields.jax, fits.calibration, counting.runs),
    *(replicas.replicas, replicas.loop, replicas.workers),
    *(processes.cold, processes.cold_ranks, processes.length, processes.startup),
)

if __name__ == "__main__":
    warnings.simplefilter("ignore", parlss.ParlssWarning)
    sections = {section.__name__: section for section in SECTIONS}
    if sys.argv[1:2] == ["--one"]:
        one(*json.loads(sys.argv[2]))
    elif set(sys.argv[1:]) - set(sections):
        sys.exit(f"{__doc__}\nThe sections are {', '.join(sections)}.")
    elif len(sys.argv) == 2:
        section = sections[sys.argv[1]]
        cells = [[f"{x:.3g}" if isinstance(x, float) else str(x) for x in row] for row in section()]
        print(f"{section.__name__}: {section.__doc__}\n{table(cells)}\n", flush=True)
    else:
        # Each in a new process, as a child inherits its parent's peak of memory.
        for chosen in sys.argv[1:] or sections:
            subprocess.run([sys.executable, __file__, chosen], env=ENVIRONMENT, check=True)
