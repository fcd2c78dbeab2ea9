"""A finished network, laid out on a chip or refused. docs/portable.md explains both chips."""

from ffgc.spiking.portable.hardware.fpga import Image, pack
from ffgc.spiking.portable.hardware.loihi import Placement, place
from ffgc.spiking.portable.netlist.network import Network

__all__ = ["Image", "Placement", "lay_out"]


def lay_out(network: Network, chip: str) -> Image | Placement:
    return pack(network) if chip == "fpga" else place(network)
