"""Which population code each preset uses."""

from ffgc.spiking.code import Code
from ffgc.spiking.paper import paper_code
from ffgc.spiking.shape import Shape
from ffgc.spiking.tuned import tuned_code


def population_code(shape: Shape) -> Code:
    return (paper_code if shape.preset == "paper" else tuned_code)(shape)
