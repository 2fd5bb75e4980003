"""A parallel simulator: Kuramoto–Sivashinsky between walls, on a PETSc DMDA, by an IMEX TS.

    w_t = −(w + c) w_x − w_xx − w_xxxx,        w = u − shift

`shift` moves the whole attractor, so d<mean>/dshift is exactly 1.

mpiexec -n 4 parlss solve examples/ks_dmda.py --space-ranks 2
"""

import numpy as np
from petsc4py import PETSc

import parlss

POINTS, DT = 47, 0.25  # at unit spacing
STIFF = np.array([1.0, -3.0, 4.0, -3.0, 1.0])  # ∂² + ∂⁴


class Simulator:
    """One copy, on its own communicator. Each rank holds a run of the points."""

    def __init__(self, comm, points):
        self.comm, self.points = comm, points
        ghosted = PETSc.DM.BoundaryType.GHOSTED
        self.da = PETSc.DMDA().create([points], stencil_width=2, boundary_type=[ghosted], comm=comm)
        self.own = range(*self.da.getRanges()[0])
        self.w, self.local = self.da.createGlobalVec(), self.da.createLocalVec()
        self.stiff = self._stiff_matrix()
        self.c, self.shifted_by = 0.0, None
        self.ts = ts = PETSc.TS().create(comm)
        ts.setType("arkimex")
        ts.setARKIMEXType("l2")
        ts.setProblemType(ts.ProblemType.LINEAR)  # the implicit part is
        ts.setRHSFunction(self._advection, self.da.createGlobalVec())
        ts.setIFunction(self._implicit, self.da.createGlobalVec())
        ts.setIJacobian(self._jacobian, self.stiff.duplicate(copy=True))
        ts.getKSP().setType("cg")
        ts.getKSP().setTolerances(rtol=1e-13)  # parlss differences the results
        ts.setMaxTime(1e100)
        ts.setExactFinalTime(ts.ExactFinalTime.STEPOVER)
        ts.setOptionsPrefix("ks_")
        PETSc.Options()["ks_ts_adapt_type"] = "none"
        ts.setFromOptions()

    def _stiff_matrix(self):
        matrix = self.da.createMat()
        for i in self.own:
            near = np.arange(i - 2, i + 3, dtype=PETSc.IntType)
            inside = (near >= 0) & (near < self.points)
            mirrored = np.eye(5)[2] * (i in (0, self.points - 1))  # makes dw/dx = 0 on the wall
            matrix.setValues([i], near[inside], (STIFF + mirrored)[inside])
        matrix.assemble()
        return matrix

    def _advection(self, ts, t, w, f):
        self.da.globalToLocal(w, self.local)  # the ghosts beyond the walls stay zero
        flux = self.local.array_r * (self.local.array_r / 2 + self.c)
        f.array[:] = (flux[1:-3] - flux[3:-1]) / 2

    def _implicit(self, ts, t, w, rate, f):
        self.stiff.multAdd(w, rate, f)

    def _jacobian(self, ts, t, w, rate, shift, J, P):
        if shift != self.shifted_by:
            self.stiff.copy(P, True)
            P.shift(shift)
            self.shifted_by = shift

    def step(self, u, p, n):
        self.c = p.c
        self.w.array[:] = u - p.shift
        self.ts.setSolution(self.w)
        self.ts.setTimeStep(DT)
        sums = np.empty(n)
        for i in range(n):
            self.ts.step()
            sums[i] = self.w.array_r.sum()
        self.comm.Allreduce(sums.copy(), sums)  # an objective is of the whole state
        return self.w.array_r + p.shift, sums / self.points + p.shift


def start(comm, points=POINTS):
    simulator = Simulator(comm, points)
    return simulator.step, np.sin(np.array(simulator.own) ** 2)


model = parlss.Stepper.distributed(
    start, {"c": 0.5, "shift": 0.0}, ["mean"], DT, time=4000, spinup=200, name="ks_dmda"
)
