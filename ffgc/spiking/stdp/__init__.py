"""Learning the equality circuit's weights, and the file that holds them."""

from ffgc.spiking.stdp.training import Training, train
from ffgc.spiking.stdp.weights import Weights, load_weights, save_weights

__all__ = ["Training", "Weights", "load_weights", "save_weights", "train"]
