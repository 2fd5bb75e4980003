"""From blocks to numbers: windows, error bars, γ, the parts of the response, and diagnostics."""

from parlss.estimators.base import Estimator
from parlss.estimators.shadowing import ShadowingPart
from parlss.estimators.unstable import UnstablePart

# The parts that each response is the sum of, in order.
RESPONSES: dict[str, tuple[Estimator, ...]] = {
    "shadowing": (ShadowingPart(),),
    "full": (ShadowingPart(), UnstablePart()),
}
