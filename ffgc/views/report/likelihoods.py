"""What a likelihood's circuit should give, by quadrature, and the facts for the caption of its raster."""

from typing import Any

import numpy as np

from ffgc.arrays import Array, Ints
from ffgc.inference.approximation.likelihoods import divide_out
from ffgc.inference.approximation.quadrature import tilt
from ffgc.ir.factors import indexed
from ffgc.spiking import Design, Outcome, Program, Tuning, meeting_guesses
from ffgc.tolerances import LEAST_PRECISION


@np.errstate(all="ignore")
def ideal_message(tuning: Tuning, means: Array, variances: Array) -> tuple[float, float]:
    """The mean and the variance that the floating-point rule gives for a circuit's two inputs."""
    mean, sd, proper = means[:1], np.sqrt(variances[:1]), np.array([float(tuning.proper)])
    knowns = [np.array([known]) for known in tuning.knowns]

    def log_likelihood(values: Array, _: Ints | None) -> Array:
        arguments = np.stack(np.broadcast_arrays(values, mean, sd / proper), axis=-1)
        return tuning.formula.evaluate(arguments, knowns)[:, :, 0]

    tilted = tilt(log_likelihood, mean, sd, proper, lambda _: (mean.item(), sd.item()))
    weight, reading = divide_out(mean, sd, proper, tilted.mean, tilted.variance, tuning.least_curvature)
    new, old = (1 - tuning.kept) * weight.item(), tuning.kept / variances[1] if tuning.kept else 0.0
    if not (precision := new * weight.item() + old):  # A register cannot hold a flat message.
        return means[0], variances[0] / LEAST_PRECISION
    return (new * reading.item() + old * means[1]) / precision, 1 / precision


def as_beliefs(program: Program, inputs: tuple[Array, Array], outputs: tuple[Array, Array]) -> Array:
    """Each circuit's mean and variance in two rows, with a likelihood's message times the one that it met.

    A weak message can be far out and yet change nothing, so it is the belief that shows what matters.
    """
    found = np.array(outputs)
    own = [c for c, tuning in program.tunings.items() if tuning.proper]
    mean, variance = (part[own, 0] for part in inputs)
    share = variance / (variance + found[1, own])
    found[:, own] = mean + share * (found[0, own] - mean), share * found[1, own]
    return found


def about_likelihood(design: Design, outcome: Outcome, circuit: int) -> dict[str, Any]:
    program, graph = design.program, design.graph
    factor = graph.model.factors[graph.nodes[program.ports[circuit] // 3].factor]
    assert factor.likelihood is not None
    inputs = program.inputs(outcome.means, outcome.variances)
    sent = np.array([outcome.means, outcome.variances])[:, 1 : len(program) + 1]
    ideal, tuning = sent.copy(), program.tunings[circuit]
    ideal[:, circuit] = ideal_message(tuning, inputs[0][circuit], inputs[1][circuit])
    belief, ideal_belief = (as_beliefs(program, inputs, tuple(own))[:, circuit] for own in (sent, ideal))
    labels = outcome.spikes[circuit].populations["output"].labels
    name = f"{indexed(*factor.observed_as)} = " if factor.observed_as else ""
    return {
        "family": factor.likelihood.name,
        "datum": f"{name}{factor.observed:.8g}",
        "lowest": f"{labels[0]:.6g}",
        "highest": f"{labels[-1]:.6g}",
        "flat": not tuning.proper,
        "guessed": circuit in meeting_guesses(program),
        "kept": f"{tuning.kept:.0%}" if tuning.kept else None,
        "belief": gaussian(*belief),
        "ideal": gaussian(*ideal_belief),
    }


def gaussian(mean: float, variance: float) -> str:
    return f"N({mean:.6g},\u00a0{variance:.6g})"
