"""Which population code each preset uses."""

from ffgc.spiking.population.code import Code
from ffgc.spiking.population.paper import paper_code
from ffgc.spiking.population.shape import Shape
from ffgc.spiking.population.tuned import tuned_code


def population_code(shape: Shape) -> Code:
    return (paper_code if shape.preset == "paper" else tuned_code)(shape)
