"""Sets `--response auto` beside long differences in plain C, on the zoo's own parameters.

    .venv/bin/python scripts/zoo_reference.py [--seeds N] [NAME…]

The reference shares no code with parlss. A system's function is run on names, which prints it as
C. That is integrated by RK4 from starts near u0, at both ends of the span that parlss reports.
"""

import argparse
import ctypes
import subprocess
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from zoo_systems import SYSTEMS, System

import parlss
from parlss.core.text import measured

POINT = 1e-4  # the relative step for a derivative at a point
REPLICAS, FIRST_STEPS, MOST_STEPS = 32, 100_000, 12_800_000
OFF_AT_A_QUARTER: list[bool] = []  # for each complete slope: by 4 standard errors and 25 %
PROGRAM = """
#include <math.h>
enum {{ M = {size}, L = {lanes} }};
#define EACH for (int i = 0; i < M; i++) for (int l = 0; l < L; l++)
static double exprel(double x) {{ return fabs(x) < 1e-8 ? 1 : expm1(x) / x; }}
static inline void f(double (*restrict u)[L], double a, double t, double (*restrict d)[L]) {{
    for (int l = 0; l < L; l++) {{ {body} }}
}}
void means(double (*restrict u)[L], double a, double h, long spinup, long steps, double *mean) {{
    double k1[M][L], k2[M][L], k3[M][L], k4[M][L], x[M][L], total = 0;
    for (long n = 0; n < spinup + steps; n++) {{
        f(u, a, n * h, k1);
        if ({is_map}) {{ EACH u[i][l] = k1[i][l]; }}
        else {{
            EACH x[i][l] = u[i][l] + h / 2 * k1[i][l];
            f(x, a, (n + 0.5) * h, k2);
            EACH x[i][l] = u[i][l] + h / 2 * k2[i][l];
            f(x, a, (n + 0.5) * h, k3);
            EACH x[i][l] = u[i][l] + h * k3[i][l];
            f(x, a, (n + 1) * h, k4);
            EACH u[i][l] += h / 6 * (k1[i][l] + 2 * k2[i][l] + 2 * k3[i][l] + k4[i][l]);
        }}
        double s = (n - spinup) / (double)steps, w = s < 0 ? 0 : s * (1 - s) * s * (1 - s);
        total += w;
        for (int l = 0; l < L; l++) mean[l] += w * u[{watched}][l];
    }}
    for (int l = 0; l < L; l++) mean[l] /= total;
}}
"""


class C:
    """An expression in C."""

    def __init__(self, text: str) -> None:
        self.text = text

    def __getattr__(self, name: str) -> Any:
        if name not in ("sin", "cos", "exp", "tanh", "cosh", "sqrt", "log"):
            raise AttributeError(name)
        return lambda: C(f"{name}({self.text})")

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any) -> Any:
        if ufunc.nin == 1:
            name = {"absolute": "fabs", "negative": "-"}.get(ufunc.__name__, ufunc.__name__)
            return C(f"{name}({self.text})")
        return ufunc(*(np.array(x, dtype=object) for x in inputs))

    def __neg__(self) -> "C":
        return C(f"(-{self.text})")

    def __abs__(self) -> "C":
        return C(f"fabs({self.text})")


def in_c(x: Any) -> str:
    return x.text if isinstance(x, C) else f"({float(x)!r})"


def operator(form: str) -> Any:
    def method(a: C, b: Any) -> Any:
        if np.ndim(b):
            return np.array([method(a, x) for x in b])
        return C(form.format(in_c(a), in_c(b)))

    return method


FORMS = {"add": "({}+{})", "sub": "({}-{})", "mul": "({}*{})", "truediv": "({}/{})"}
for _name, _form in (FORMS | {"pow": "pow({},{})"}).items():
    setattr(C, f"__{_name}__", operator(_form))
    setattr(C, f"__r{_name}__", operator(_form.format("{1}", "{0}")))


def compiled(system: System, folder: Path) -> Any:
    u = np.array([C(f"u[{i}][l]") for i in range(len(system.u0))])
    rates = system.f(u, C("a"), *[C("t")] * (system.kind == "forced"))
    body = " ".join(f"d[{i}][l] = {in_c(x)};" for i, x in enumerate(rates))
    is_map = int(system.kind == "map")
    text = PROGRAM.format(
        size=len(u), lanes=REPLICAS, body=body, is_map=is_map, watched=system.watched
    )
    library = folder / f"{system.name}.so"
    flags = ["-O3", "-march=native", "-ffast-math", "-fPIC", "-c"]
    subprocess.run(
        ["cc", *flags, "-x", "c", "-", "-o", f"{library}.o"], input=text.encode(), check=True
    )
    subprocess.run(["cc", "-shared", f"{library}.o", "-lm", "-o", library], check=True)
    return ctypes.CDLL(str(library)).means


def reference(
    system: System, means: Any, result: parlss.Result, share: float = 1.0
) -> tuple[float, float]:
    """The slope across this share of the result's span, for as long as it takes to cut the error
    across the whole span to a third of the result's.
    """
    span = share * result.span["J"]["a"] or POINT * abs(system.a)
    dt = result.options["dt"]
    rng = np.random.default_rng(1)
    u0 = np.array(system.u0, dtype=float)[:, None]
    starts = u0 + 0.01 * np.where(u0, u0, 0.01) * rng.uniform(0, 1, (len(u0), REPLICAS))
    steps = max(FIRST_STEPS, round(result.options["time"] / dt))
    earlier = np.inf
    while True:
        ends = np.zeros((2, REPLICAS))
        for mean, a in zip(ends, (system.a + span, system.a - span), strict=True):
            u = starts.copy()
            numbers = *map(ctypes.c_double, (a, dt)), *map(ctypes.c_long, (steps // 4, steps))
            means(ctypes.c_void_p(u.ctypes.data), *numbers, ctypes.c_void_p(mean.ctypes.data))
        slopes = (ends[0] - ends[1]) / (2 * span)
        # Replicas of a cycle share their error, which the change since a shorter run bounds.
        error = max(slopes.std(ddof=1) / np.sqrt(REPLICAS), abs(slopes.mean() - earlier) / 4)
        goal = max(result.stderr["J"]["a"] / 3 / share, 1e-5 * abs(slopes.mean()))
        if error <= goal or (steps >= MOST_STEPS and error < np.inf):
            return slopes.mean(), error
        earlier = slopes.mean()
        steps *= 2 if np.isinf(error) else 4


def model_of(system: System) -> parlss.Model:
    def plain(u: Any, p: Any) -> Any:
        return system.f(u, p.a)

    def forced(u: Any, p: Any, t: Any) -> Any:
        return system.f(u, p.a, t)

    f: Any = forced if system.kind == "forced" else plain
    objectives = {"J": lambda u, p: u[system.watched]}
    return parlss.Model(f, system.u0, {"a": system.a}, objectives, discrete=system.kind == "map")


def misses(system: System, seeds: int, folder: Path) -> list[float]:
    """In standard errors, for each seed; NaN where parlss does not vouch for its slope."""
    means = compiled(system, folder)
    references: dict[Any, tuple[float, float]] = {}
    found = []
    for seed in range(seeds):
        try:
            result = parlss.sensitivity(model_of(system), response="auto", seed=seed)
        except parlss.ComputationError as error:
            print(f"{system.name:25}{error}")
            found.append(np.nan)
            continue
        tables = result.sensitivity, result.stderr, result.trust, result.span, result.route
        value, stderr, trust, span, route = (table["J"]["a"] for table in tables)
        if span not in references:
            references[span] = reference(system, means, result)
        true, true_error = references[span]
        # The reference's own step and quadrature limit it too.
        miss = (value - true) / np.sqrt(stderr**2 + true_error**2 + (1e-5 * true) ** 2 + 1e-18)
        found.append(miss if trust in ("exact", "complete", "coarse") else np.nan)
        print(
            f"{system.name:25}{measured(value, stderr):34}{trust:9}{route:12}±{span:<9.2g}"
            f"{measured(true, true_error):28}{miss:6.1f} {result.seconds['total']:5.1f} s",
            flush=True,
        )
        if trust == "complete" and span:
            narrow, narrow_error = reference(system, means, result, 1 / 4)
            gap = abs(value - narrow)
            is_off = gap > max(4 * np.hypot(stderr, narrow_error), abs(narrow) / 4)
            OFF_AT_A_QUARTER.append(is_off)
            print(
                f"{'':25}across a quarter: {measured(narrow, narrow_error)}{', OFF' * int(is_off)}"
            )
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore", parlss.ParlssWarning)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--seeds", type=int, default=2)
    arguments = parser.parse_args()
    chosen = [x for x in SYSTEMS if x.name in arguments.names or not arguments.names]
    with tempfile.TemporaryDirectory() as name:
        every = np.concatenate([misses(x, arguments.seeds, Path(name)) for x in chosen])
    vouched = every[~np.isnan(every)]
    print(f"{len(vouched)} of {len(every)} slopes are exact, complete or coarse")
    print(f"±2 standard errors cover {(abs(vouched) <= 2).sum()} of those")
    print(f"their mean miss is {np.clip(vouched, -5, 5).mean():+.2f} standard errors")
    print(f"{sum(OFF_AT_A_QUARTER)} of {len(OFF_AT_A_QUARTER)} complete ones are off at a quarter")
