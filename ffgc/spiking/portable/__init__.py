"""Filters from one kind of neuron and fixed synapses, with no bridges. docs/circuits.md explains them.

model → reading → description → fixedpoint/ → netlist/ → simulation in Brian2, or NIR

`design` repeats the middle two with finer digits until the network meets its tolerance.
"""

from ffgc.spiking.portable.engine import PortableEngine
from ffgc.spiking.portable.fixedpoint.program import ModelNode
from ffgc.spiking.portable.netlist.contract import BeliefSeries, Contract, read_contract
from ffgc.spiking.portable.netlist.network import Network

__all__ = ["BeliefSeries", "Contract", "ModelNode", "Network", "PortableEngine", "read_contract"]
