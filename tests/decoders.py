"""A small decoder with its matrices in files, and a plain Kalman filter that gives its answers."""

from pathlib import Path

import numpy as np
import scipy.io

import ffgc

MATRICES = {"A": "states", "Q": "states", "H": "cells", "R": "cells", "base": "cells"}
BODY = """
v[0] ~ N(zeros(states), 50 * eye(states))
for t in range(T) {
    z[t] ~ N(H @ v[t] + base, R)
    filter v[t]
    v[t+1] ~ N(A @ v[t], Q)
}
"""


class Decoder:
    def __init__(self, cells=4, states=2, rows=6, seed=0):
        random = np.random.default_rng(seed)
        noise, drift = random.normal(size=(cells, cells)), random.normal(size=(states, states))
        self.matrices = {
            "A": 0.8 * np.eye(states) + 0.1 * drift,
            "Q": drift @ drift.T + np.eye(states),
            "H": random.normal(size=(cells, states)),
            "R": noise @ noise.T + np.eye(cells),
            "base": random.normal(size=cells),
        }
        self.z = random.normal(size=(rows, cells)).round(4)
        self.names = [f"c{k}" for k in range(cells)]
        self.range = f'columns "c0" to "{self.names[-1]}"'

    def table(self, names=None, z=None):
        """The recording as CSV, with these columns. One that it does not have holds 7."""
        names, z = names or self.names, self.z if z is None else z
        rows = [[dict(zip(self.names, row, strict=True)).get(name, 7) for name in names] for row in z]
        return "".join(",".join(map(str, row)) + "\n" for row in [names, *rows])

    def write(self, form="npz", recording=None):
        """Write model.ffg, data.csv and the matrices into the working folder."""
        files = {name: f"tuning.{form}" if form in ("npz", "mat") else f"{name}.{form}" for name in MATRICES}
        if form == "npz":
            np.savez("tuning.npz", **self.matrices)
        elif form == "mat":
            scipy.io.savemat("tuning.mat", self.matrices)
        for name, matrix in self.matrices.items():
            if form == "npy":
                np.save(files[name], matrix)
            elif form in ("txt", "csv"):
                np.savetxt(files[name], matrix, delimiter="," if form == "csv" else " ")
        Path("data.csv").write_text(self.table())
        recording = f'from "data.csv" {self.range}' if recording is None else recording
        lines = [f'data {name}[{length}] from "{files[name]}"' for name, length in MATRICES.items()]
        Path("model.ffg").write_text("\n".join([f"data z[T] {recording}", *lines, BODY]))
        return self

    def means(self, z=None, **changed):
        A, Q, H, R, base = (self.matrices | changed).values()
        mean, covariance, found = np.zeros(len(A)), 50 * np.eye(len(A)), []
        for row in self.z if z is None else z:
            seen = ~np.isnan(row)
            gain = covariance @ H[seen].T @ np.linalg.inv((H @ covariance @ H.T + R)[np.ix_(seen, seen)])
            mean, covariance = (
                mean + gain @ (row - H @ mean - base)[seen],
                covariance - gain @ H[seen] @ covariance,
            )
            found.append(mean)
            mean, covariance = A @ mean, A @ covariance @ A.T + Q
        return np.ravel(found)


def means_of(marginals):
    return [marginal["mean"] for marginal in marginals.values()]


def batch(data=None):
    return means_of(ffgc.compile(ffgc.load("model.ffg", data), backend="exact").run().to_dict()["marginals"])
