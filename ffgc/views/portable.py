"""A portable network as text: its summary, its cost, and the list of its neurons."""

import collections
import math
from collections.abc import Iterator

from ffgc.errors import printable
from ffgc.spiking import Cost
from ffgc.spiking.portable import Network, Node, PortableBackend
from ffgc.views.table import aligned, counted


def node_title(node: Node) -> str:
    titles = {
        "clock": "clock",
        "input": f"input {node.name}",
        "equality": f"= with {node.name}",
        "belief": f"belief in {node.name}",
        "prediction": f"+ and × for the next {node.name}",
    }
    return printable(titles[node.kind]) + f" (line {node.span.line})" * (node.kind != "clock")


def neuron_range(neurons: list[int]) -> str:
    return f"{neurons[0]:,}–{neurons[-1]:,}" if neurons[1:] else f"{neurons[0]:,}"


def summary_lines(backend: PortableBackend) -> list[str]:
    network, options, design = backend.neurons, backend.options, backend.design
    nodes = ", ".join(f"{len(neurons):,} for {node_title(node)}" for node, neurons in network.nodes().items())
    ranges = {c["column"]: c["range"] for c in network.contract.fields["inputs"] if c["role"] == "value"}
    held = [f"{printable(name)} from {low:.4g} to {high:.4g}" for name, (low, high) in ranges.items()]
    held += [f"gaps of {counted(design.longest_gap, 'row')}"] * bool(backend.filter.handed_on and ranges)
    return [
        f"Circuits: portable, with {options.gains} gains; {nodes}",
        f"Ranges: {options.headroom:g} times the sample's" + "".join(f"; {text}" for text in held),
        f"Precision: a tolerance of {design.tolerance:g}; no current can pass "
        f"2^{math.log2(network.largest_current):.1f}, and float32 is exact up to 2^24",
        f"Network: {cost_line(backend.planned_cost, network)}",
    ]


def run_lines(backend: PortableBackend, cost: Cost) -> list[str]:
    fixed = (
        "Gains: fixed, so the variances are not from spikes, and the errors include what fixing them costs"
    )
    return [fixed] * (backend.options.gains == "fixed") + [f"Cost: {cost_line(cost, backend.neurons)}"]


def cost_line(cost: Cost, network: Network) -> str:
    rows = max(cost.windows, 1)
    each = [f"{network.steps} steps", f"{cost.neuron_updates // rows:,} neuron updates"]
    if cost.spikes is not None and cost.synaptic_events is not None:
        each[1:1] = [
            f"{cost.spikes / rows:,.0f} spikes",
            f"{cost.synaptic_events / rows:,.0f} synaptic events",
        ]
    spikes = "" if cost.spikes is None else f"{cost.spikes:,} spikes, "
    return (
        f"{cost.neurons:,} neurons, {cost.synapses:,} synapses, {spikes}{cost.simulated_seconds:,.6g} s of "
        f"simulated time ({counted(cost.windows, 'row')}, each of {', '.join(each)})"
    )


def network_lines(backend: PortableBackend) -> Iterator[str]:
    """For each value: its neurons, the steps in which they fire, and the range of its digits."""
    network = backend.neurons
    for node, neurons in network.nodes().items():
        rows = [["  value", "jobs", "neurons", "steps", "smallest label", "largest label"]]
        for what, members in values_of(network, neurons).items():
            roles = [network.roles[number] for number in members]
            jobs = ", ".join(f"{n} {job}" for job, n in collections.Counter(r.job for r in roles).items())
            labels = sorted(abs(role.label) for role in roles if role.label)
            rows.append(
                [f"  {what}", jobs, neuron_range(members), neuron_range(sorted({r.step for r in roles}))]
            )
            rows[-1] += [f"{label:.4g}" for label in labels[:1] + labels[-1:]]
        yield from (f"{node_title(node)}: neurons {neuron_range(neurons)}", aligned(rows, 2))


def values_of(network: Network, neurons: list[int]) -> dict[str, list[int]]:
    found: dict[str, list[int]] = {}
    for number in neurons:
        found.setdefault(network.roles[number].what, []).append(number)
    return found
