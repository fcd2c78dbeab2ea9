"""Planning a model once, and running the plan on its numbers."""

import contextlib

import numpy as np

from ffgc.inference.kalman.backward import Beliefs, read_beliefs
from ffgc.inference.kalman.cuts import Cutting
from ffgc.inference.kalman.flat import FlatError
from ffgc.inference.kalman.forward import Filtered, run_filter
from ffgc.inference.kalman.fusing import Fused
from ffgc.inference.kalman.matrices import Builder
from ffgc.inference.kalman.stages import Stages, plan_stages
from ffgc.inference.kalman.state import DeclinedError
from ffgc.inference.kalman.unusual import PoolError
from ffgc.ir.factors import Unrolled

_OPENINGS = (32, 128, 512)
_COMFORTABLE = 1e5  # A narrowing beyond which it is worth trying a longer opening.


class Smoother:
    """Each method may raise DeclinedError. Between calls, the factors' numbers may change in place."""

    def __init__(self, model: Unrolled) -> None:
        self.model = model
        self._cutting = Cutting()
        self.plan = plan_stages(model, self._cutting)
        self._tuned = False
        self._fused: tuple[Stages, Fused] | None = None

    @np.errstate(all="ignore")
    def filter(self, smooth: bool = False) -> Filtered:
        """Nobody has vouched for the result yet."""
        if self._tuned:
            return self._run(smooth)
        self._tuned, found = True, []
        # The first few observations may barely tell flat directions apart, as with a trend and slow waves.
        # A longer opening stage lets the elimination choose among more of them.
        for opening in (0, *_OPENINGS):
            with contextlib.suppress(DeclinedError if opening else FlatError):
                if opening:
                    self._cutting = self._cutting._replace(opening=opening)
                    self.plan = plan_stages(self.model, self._cutting)
                filtered = self._run(smooth)
                found.append((filtered, self.plan, self._cutting))
                if filtered.narrowing <= _COMFORTABLE or not any(p.flats for p in self.plan.patterns):
                    break
                if len(found) > 1 and filtered.narrowing > found[-2][0].narrowing / 10:
                    break
            if opening > len(self.model.factors):
                break
        if not found:
            raise FlatError
        filtered, self.plan, self._cutting = min(found, key=lambda attempt: attempt[0].narrowing)
        return filtered

    def _run(self, smooth: bool) -> Filtered:
        builder = Builder(self.model.factors)
        numbers = [builder.build(pattern) for pattern in self.plan.patterns]
        try:
            return run_filter(self.plan, numbers, builder, smooth)
        except PoolError:
            self._cutting = self._cutting._replace(pool=False)
            self.plan = plan_stages(self.model, self._cutting)
            return self._run(smooth)

    @np.errstate(all="ignore")
    def skim(self) -> Filtered:
        """A quicker `filter`, good only for the evidence, once a model that asks nothing has had one."""
        if self._fused is None or self._fused[0] is not self.plan:
            self._fused = self.plan, Fused(self.plan)
        builder, fused = Builder(self.model.factors), self._fused[1]
        numbers = fused.build(builder)
        return run_filter(fused.plan, numbers, builder, False)

    @np.errstate(all="ignore")
    def beliefs(self) -> tuple[Beliefs, Filtered]:
        smooth = any(pattern.outline.smoothed for pattern in self.plan.patterns)
        filtered = self.filter(smooth).vouch()
        return read_beliefs(self.model, filtered, smooth), filtered
