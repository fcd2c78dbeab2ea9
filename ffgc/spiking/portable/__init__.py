"""Filters from one kind of neuron and fixed synapses, with no bridges. docs/portable.md explains them.

model → reading → description → recursion → program → sizing → circuits → netlist → network → Brian2 or NIR
"""

from ffgc.spiking.portable.contract import Contract, Estimate, read_contract
from ffgc.spiking.portable.engine import PortableEngine
from ffgc.spiking.portable.network import Network, Role
from ffgc.spiking.portable.program import Node

__all__ = [
    "Contract",
    "Estimate",
    "Network",
    "Node",
    "PortableEngine",
    "Role",
    "read_contract",
]
