"""Tracing follows ordinary Python, and changes nothing that another thread could see."""

import abc
import collections
import dataclasses
import enum
import functools
import gc
import math
import threading
import typing
from concurrent.futures import ThreadPoolExecutor
from math import exp

import numpy as np
import pytest
import scipy.sparse
import threadpoolctl
from differences import check_derivatives

import parlss

M = 6
FIRST = {"J": lambda u, p: u[0]}


class Kind(enum.Enum):
    FAST = 2.0


@dataclasses.dataclass(frozen=True)
class Species:
    name: str
    law: typing.Callable = math.sin


class Law(abc.ABC):
    @abc.abstractmethod
    def rate(self, x):
        return math.exp(x)

    @staticmethod
    def clip(x):
        return max(x, -0.5)


class Reaction(Law):
    __slots__ = ("kind", "last", "neighbour")

    def __init__(self, neighbour):
        self.kind, self.neighbour = Kind.FAST, neighbour

    @property
    def speed(self):
        return self.kind.value if self.kind is Kind.FAST else 0.0

    def rate(self, x):
        self.last = x
        return self.speed * super().rate(self.clip(x))


class Pair(typing.NamedTuple):
    a: float
    b: float

    def size(self):
        return math.hypot(self.a, self.b)


INDEX = {Species(f"s{i}"): i for i in range(M)}
SPECIES = list(INDEX)
CHAIN = functools.reduce(lambda chain, _: Reaction(chain), range(3000), None)
SINES = np.vectorize(lambda x: math.sin(x))
LAWS = collections.defaultdict(list, growth=[exp, lambda x: math.cos(x)])


@functools.cache
def laplacian(size):
    return scipy.sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (size, size)).tocsr()


def importing(u, p):
    import math as m
    from math import tanh

    import numpy

    return numpy.array([m.sin(x) * tanh(p.a) for x in u], dtype=float)


def shells(u, p):
    z = np.zeros(M, dtype=complex)
    z[:] = (1 + 1j * p.a) * u
    w = np.empty(M, complex)
    w[:] = [complex(x, 1) * complex(imag=2) for x in u]
    assert isinstance(1j, complex) and not isinstance(2.0, complex)
    return (z * w + np.zeros_like(u, dtype=complex) + u.astype(complex)).imag


def decorated(function):
    @functools.wraps(function)
    def wrapper(*arguments):
        return function(*arguments)

    return wrapper


@decorated
@np.errstate(all="ignore")
def wrapped(u, p):
    return [math.sin(x * p.a) for x in u]


FORMS = {
    "objects as keys": lambda u, p: [s.law(u[INDEX[s]]) * p.a for s in SPECIES],
    "a long chain of objects": lambda u, p: [CHAIN.neighbour.rate(x) for x in u],
    "a named tuple": lambda u, p: [Pair(x, p.a).size() for x in u],
    "a table of functions": lambda u, p: [sum(law(x) for law in LAWS["growth"]) for x in u],
    "a cached matrix": lambda u, p: (laplacian(M).T + 2 * laplacian(M)) @ u**2,
    "a new matrix": lambda u, p: scipy.sparse.csr_matrix(np.tri(M)) @ (scipy.sparse.eye(M) @ u),
    "vectorize": lambda u, p: SINES(u) * p.a,
    "imports": importing,
    "complex": shells,
    "decorators": wrapped,
}


@pytest.mark.parametrize("name", FORMS)
def test_a_form_is_traced(name):
    check_derivatives(FORMS[name], M, discrete=True)


def process_state():
    sparse = scipy.sparse.csr_matrix
    shared = np.array, np.zeros, math.sin, exp, sparse.__matmul__, watched.__code__
    return [*shared, gc.isenabled(), sorted(globals()), type(CHAIN.kind)]


def watched(u, p, look):
    du = np.zeros(2)
    du[0] = p.a - u[0] if u[0] > 0 else math.sin(p.a)
    du[1] = -u[1]
    look()
    return du


def test_another_thread_sees_no_change_while_a_model_is_traced():
    asked, answered = threading.Semaphore(0), threading.Semaphore(0)
    seen = []

    def watch():
        while asked.acquire(timeout=0.5):
            seen.append(process_state())
            answered.release()

    def look():
        asked.release()
        answered.acquire(timeout=1)

    before = process_state()
    watcher = threading.Thread(target=watch)
    watcher.start()
    model = parlss.Model(lambda u, p: watched(u, p, look), [1, 1], {"a": 1}, FIRST, 0.1)
    assert model.dynamics(model.parameter_values({}), ["a"], ["J"])[0].traits.is_compiled
    watcher.join()
    assert len(seen) > 10 and all(state == before for state in seen)


def test_threads_solve_at_once_and_leave_the_process_as_it_was():
    def solve(size):
        def f(u, p):
            return np.array([p.a - u[i] + 0.1 * (u[i - 1] if u[i] > 0 else 0) for i in range(size)])

        model = parlss.Model(f, np.ones(size), {"a": 1.0}, FIRST, dt=0.05)
        options = {"solver": "direct", "scheme": "subspace", "directions": 2}
        return parlss.sensitivity(model, time=20, spinup=40, **options).sensitivity["J"]["a"]

    solve(3)
    before = process_state(), threadpoolctl.threadpool_info()
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(solve, [200, 200, 300, 100])) == pytest.approx([1 / 0.9] * 4, 1e-4)
    assert before == (process_state(), threadpoolctl.threadpool_info())


def test_the_copy_of_an_object_frees_nothing():
    freed = []

    class Handle:
        def __call__(self, u, p):
            return p.a - u

        def __del__(self, note=freed.append):
            note(self)

    model = parlss.Model(Handle(), [1], {"a": 1}, FIRST, 0.1)
    parlss.sensitivity(model, time=20)
    gc.collect()
    assert not freed
