"""Planning a model once, and running the plan on its numbers."""

import numpy as np

from ffgc.kalman.backward import Beliefs, read_beliefs
from ffgc.kalman.forward import Filtered, run_filter
from ffgc.kalman.stages import plan_stages
from ffgc.kalman.unusual import PoolError
from ffgc.language.factors import Unrolled


class Smoother:
    """Each method may raise DeclinedError. Between calls, the factors' numbers may change in place."""

    def __init__(self, model: Unrolled) -> None:
        self.model = model
        self.plan = plan_stages(model)

    @np.errstate(all="ignore")
    def filter(self, smooth: bool = False) -> Filtered:
        """Nobody has vouched for the result yet."""
        try:
            return run_filter(self.plan, self.model.factors, smooth)
        except PoolError:
            self.plan = plan_stages(self.model, pool=False)
            return run_filter(self.plan, self.model.factors, smooth)

    @np.errstate(all="ignore")
    def beliefs(self) -> tuple[Beliefs, Filtered]:
        smooth = any(pattern.outline.smoothed for pattern in self.plan.patterns)
        filtered = self.filter(smooth).vouch()
        return read_beliefs(self.model, filtered, smooth), filtered
