"""From a schedule to everything that defines its network. Brian2 is not needed yet."""

from collections.abc import Sequence
from dataclasses import dataclass

from ffgc import limits
from ffgc.errors import FFGError
from ffgc.graph.forney import Graph
from ffgc.options import Options
from ffgc.schedule.balance import balanced
from ffgc.schedule.ops import Schedule
from ffgc.spiking.lowering.lanes import Placement, place_on_lanes, place_spatially
from ffgc.spiking.lowering.lower import lower
from ffgc.spiking.lowering.program import Program
from ffgc.spiking.lowering.regroup import lower_shallow
from ffgc.spiking.population.arrays import Arrays, message_values, network_values, schedule_values
from ffgc.spiking.population.budget import meet_tolerance
from ffgc.spiking.population.shape import Shape, choose_shape
from ffgc.spiking.stdp.weights import Weights, load_weights


@dataclass
class Design:
    graph: Graph
    options: Options  # With the window that a tolerance chose.
    program: Program
    placement: Placement
    shape: Shape
    weights: Weights

    def initial_values(self) -> Arrays:
        return (
            network_values(self.shape, self.options, self.weights)
            | schedule_values(self.program, self.placement, self.shape)
            | message_values(self.program, self.shape, self.options.seed)
        )


def design_network(schedule: Schedule, options: Options, cycles: Sequence[int]) -> Design:
    weights = load_weights(options.weights)
    if schedule.kind == "tree" and options.preset == "tuned":
        program = lower_shallow(schedule)
    else:
        program = lower(balanced(schedule), options.damping, cycles)
    options = meet_tolerance(program, options)
    placement = place(program, options)
    shape = choose_shape([program], placement.counts, options)
    return Design(schedule.graph, options, program, placement, shape, weights)


def place(program: Program, options: Options) -> Placement:
    if options.layout == "spatial":
        placement = place_spatially(program)
    elif options.preset == "paper" and options.kernel == "built":
        placement = place_on_lanes(program, most_additions=1)  # One such circuit has a million neurons.
    else:
        placement = place_on_lanes(program)
    if (slots := placement.length * options.slots) > limits.SIMULATED_SLOTS:
        raise FFGError(
            f"the run would take {slots:,} time steps; the limit is {limits.SIMULATED_SLOTS:,}",
            hint="raise --tolerance or --neurons" if options.tolerance else "lower --window or --rate",
        )
    return placement
