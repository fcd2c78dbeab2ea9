"""The radar and the pendulum of benchmarks/cases in FilterPy's unscented filter and smoother."""

import math
from collections.abc import Callable, Mapping

import numpy as np
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

from ffgc.arrays import Array

Smoother = Callable[[Mapping[str, Array]], tuple[Array, Array]]  # From columns to means and variances.


def _smooth(peer: UnscentedKalmanFilter, readings: Array) -> tuple[Array, Array]:
    """The first reading meets the prior itself."""
    means, covariances = [], []
    for t, reading in enumerate(readings):
        if t:
            peer.predict()
        else:
            peer.sigmas_f = peer.points_fn.sigma_points(peer.x, peer.P)
        peer.update(reading)
        means.append(peer.x.copy())
        covariances.append(peer.P.copy())
    smoothed, covariance, _ = peer.rts_smoother(np.array(means), np.array(covariances))
    return smoothed, covariance.diagonal(axis1=1, axis2=2)


def pendulum(data: Mapping[str, Array]) -> tuple[Array, Array]:
    def swing(x: Array, dt: float) -> Array:
        speed = x[1] - 9.81 * dt * math.sin(x[0])
        return np.array([x[0] + dt * speed, speed])

    dt, points = 0.05, MerweScaledSigmaPoints(2, alpha=1, beta=0, kappa=1)
    peer = UnscentedKalmanFilter(2, 1, dt, lambda x: np.sin(x[:1]), swing, points)
    peer.x, peer.P, peer.R = np.array([1.1, 0]), np.diag([0.04, 0.1]), 0.01 * np.eye(1)
    peer.Q = 0.1 * np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
    return _smooth(peer, data["y"][:, None])


def radar(data: Mapping[str, Array]) -> tuple[Array, Array]:
    def see(x: Array) -> Array:
        return np.array([math.hypot(x[0], x[1]), math.atan2(x[1], x[0])])

    def gap(a: Array, b: Array) -> Array:
        return np.array([a[0] - b[0], (a[1] - b[1] + math.pi) % math.tau - math.pi])

    def middle(points: Array, weights: Array) -> Array:
        return np.array([weights @ points[:, 0], np.angle(weights @ np.exp(1j * points[:, 1]))])

    motion, points = (
        np.kron([[1, 1], [0, 1]], np.eye(2)),
        MerweScaledSigmaPoints(4, alpha=1, beta=0, kappa=-1),
    )
    peer = UnscentedKalmanFilter(
        4, 2, 1, see, lambda x, _: motion @ x, points, z_mean_fn=middle, residual_z=gap
    )
    peer.x, peer.P, peer.R = np.array([-80.0, 50, 0, 0]), np.diag([400.0, 400, 25, 25]), np.diag([1, 0.03**2])
    peer.Q = np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2)) / 20
    return _smooth(peer, np.column_stack([data["distance"], data["bearing"]]))


SMOOTHERS: dict[str, Smoother] = {"pendulum": pendulum, "radar": radar}
