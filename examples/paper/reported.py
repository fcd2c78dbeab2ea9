"""The figures that Adamiat, Kouw and de Vries report in their Kalman and regression tables."""

from typing import NamedTuple

from examples.paper.trials import Normal


class Row(NamedTuple):
    exact: Normal  # By message passing in floating point.
    spiking: Normal

    @property
    def mean_error(self) -> float:
        return float((self.spiking.mean - self.exact.mean) / self.exact.variance**0.5)

    @property
    def variance_error(self) -> float:
        return self.spiking.variance / self.exact.variance - 1


KALMAN = {
    "posterior[1]": Row(Normal(2.993, 0.671), Normal(3.029, 0.654)),
    "posterior[2]": Row(Normal(5.434, 0.508), Normal(5.408, 0.484)),
    "posterior[3]": Row(Normal(7.860, 0.411), Normal(7.853, 0.382)),
    "predicted[10]": Row(Normal(24.419, 0.222), Normal(24.804, 0.113)),
}
REGRESSION = {
    "w[0]": Row(Normal(1.74, 0.075), Normal(1.72, 0.049)),
    "w[1]": Row(Normal(0.87, 0.006), Normal(0.88, 0.0001)),
}
REGRESSION_CLOSED_FORM = {"w[0]": Normal(1.21, 0.180), "w[1]": Normal(0.99, 0.019)}
