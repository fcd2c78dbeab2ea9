"""Models that are not linear-Gaussian: finding the stand-ins on which the exact engines then run."""

from typing import NamedTuple

from ffgc.text import counted

_METHODS = ("expectation propagation", "posterior linearisation")


class Approximation(NamedTuple):
    """What every output says of itself."""

    method: str
    iterations: int = 1
    converged: bool = True

    @classmethod
    def using(
        cls, likelihoods: bool, functions: bool, earlier: "Approximation | None" = None
    ) -> "Approximation":
        """In a stream, the methods of `earlier` rows still bear on the answers."""
        pairs = zip(_METHODS, (likelihoods, functions), strict=True)
        return cls(" and ".join(name for name, used in pairs if used or (earlier and name in earlier.method)))

    @property
    def verdict(self) -> str:
        return "converged" if self.converged else "not converged"

    @property
    def effort(self) -> str:
        return counted(self.iterations, "sweep")

    def __str__(self) -> str:
        if self.iterations == 1 and self.converged:
            return f"approximate, by one pass of {self.method}"
        return f"approximate, by {self.method}, {self.verdict} in {self.effort}"
