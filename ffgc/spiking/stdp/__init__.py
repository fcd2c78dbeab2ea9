"""Learning the equality circuit's weights, and the file that holds them."""

from ffgc.spiking.stdp.training import Training, train

__all__ = ["Training", "train"]
