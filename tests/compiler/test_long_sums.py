"""An objective's long sums are regrouped for vectors, which must change only their rounding."""

import numpy as np
import pytest

import parlss


@pytest.mark.parametrize("size", [17, 64, 127, 300])
def test_regrouped_sums_give_numpys_values_and_leave_the_trajectory_alone(size):
    def f(u, p):
        return (np.roll(u, -1) - np.roll(u, 2)) * np.roll(u, 1) - u + p.F - u.mean()

    objectives = {"mean": lambda u, p: u.mean(), "spread": lambda u, p: np.sqrt(np.var(u)) * p.F}
    model = parlss.Model(f, np.sin(np.arange(size) ** 2), {"F": 8.0}, objectives, 0.01)
    p = model.parameter_values({})
    watched, bare = (model.dynamics(p, ["F"], names)[0] for names in (list(objectives), []))
    edges = 100 * np.arange(20)
    states = watched.orbit(model.u0, edges)[0]
    assert watched.traits.is_compiled
    assert np.array_equal(states, bare.orbit(model.u0, edges)[0])
    wanted = np.column_stack([states.mean(axis=1), 8 * states.std(axis=1)])
    assert watched.evaluate(states)[1] == pytest.approx(wanted, rel=1e-12, abs=1e-14)
