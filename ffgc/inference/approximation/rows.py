"""The stand-ins for one row of a stream: a batch's forward pass, from the belief that the row takes in."""

import dataclasses

import numpy as np

from ffgc.arrays import Array
from ffgc.gaussian.jacobian_factor import JacobianFactor
from ffgc.inference.approximation.sites import Sites
from ffgc.inference.kalman.diffuse import State
from ffgc.inference.messages.floats import FloatMessage
from ffgc.ir.expressions import ONE, Expr, constant, input_of
from ffgc.ir.model import IR, STRIDE, Block, Term
from ffgc.ir.rows import Form
from ffgc.ir.stand_ins import STAND_IN, blank_stand_ins, linearised


class RowSites:
    """For the rows of one form."""

    def __init__(self, form: Form) -> None:
        self._form, model = form, form.model
        self.stand_ins = blank_stand_ins(model)
        changing, stand_in = form.changing | {STAND_IN}, linearised(model, self.stand_ins)
        self._linear = dataclasses.replace(form, model=stand_in, changing=changing, prepared={})
        self._span, self._sizes = model.blocks[0].span, model.variables.sizes[: form.carried].tolist()
        self._ids = [STRIDE * k + np.arange(size)[None] for k, size in enumerate(self._sizes)]
        # A proper belief enters as mean + root @ z, for a new standard normal variable z.
        self._inputs: list[tuple[Expr, Expr]] = []
        variables, prior, width = model.variables, list[Block](), sum(self._sizes)
        if width:
            z, variables = STRIDE * len(variables), variables.extended("z", [()], self._span, width)
            prior.append(self._block(-2, width, [], None, constant(np.eye(width)) if width > 1 else ONE, z))
            for k, size in enumerate(self._sizes):
                mean, root = (
                    input_of("", np.ones((1, *shape)), STAND_IN) for shape in ((size,), (size, width))
                )
                prior.append(
                    self._block(-1, size, [Term(z + np.arange(width)[None], root)], mean, None, STRIDE * k)
                )
                self._inputs.append((mean, root))
        self._usual = self._after(prior, dataclasses.replace(model, variables=variables))

    @classmethod
    def of(cls, form: Form) -> "RowSites":
        found: RowSites = form.prepared.get("sites") or form.prepared.setdefault("sites", cls(form))
        return found

    def sites(self, belief: State | FloatMessage) -> Sites:
        """Ready for a forward pass from that belief, which leaves its numbers in `stand_ins`."""
        if not isinstance(belief, State):
            return self._after(self._observing(belief), self._form.model)
        start = 0
        for (mean, root), size in zip(self._inputs, self._sizes, strict=True):
            mean.value[0], root.value[0] = (
                belief.mean[start : start + size],
                belief.root[start : start + size],
            )
            start += size
        return self._usual

    def linear(self) -> Form:
        """The row with its stand-ins as they are."""
        self._linear.refresh(lambda node: node.value)
        return self._linear

    def with_likelihoods(self) -> Form:
        """The same for spikes, where only the functions are replaced."""
        model = linearised(self._form.model, self.stand_ins, keep_likelihoods=True)
        return dataclasses.replace(self._form, model=model, changing=frozenset(), prepared={})

    def _after(self, prior: list[Block], model: IR) -> Sites:
        whole = IR(model.variables, [*prior, *model.blocks], model.queries)
        sites = Sites(whole, np.arange(whole.factor_count), self._form.changing, self.stand_ins)
        for site in sites.all:
            site.in_stream = True
        return sites

    def _observing(self, message: FloatMessage) -> list[Block]:
        """A belief with flat or exact directions enters as observations, one for each of its rows."""
        if message is None:
            return []
        rows: Array = message.rows if isinstance(message, JacobianFactor) else np.ones((1, 1))
        found = []
        for row, side in zip(
            rows, message.rhs if isinstance(message, JacobianFactor) else [message], strict=True
        ):
            gains = np.split(row[None], np.cumsum(self._sizes)[:-1], axis=1)
            terms = [Term(ids, constant(gain)) for ids, gain in zip(self._ids, gains, strict=True)]
            found.append(self._block(-1, 1, terms, None, constant(side.variance) if side.variance else None))
            found[-1].observed = constant(side.mean)
        return found

    def _block(
        self,
        position: int,
        size: int,
        terms: list[Term],
        offset: Expr | None,
        noise: Expr | None,
        target: int = -1,
    ) -> Block:
        targets = None if target < 0 else np.array([target])
        return Block("relation", self._span, np.array([position]), None, size, terms, offset, noise, targets)
