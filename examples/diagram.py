"""Draw a model's factor graph, its messages and its network, and inspect the graph with NetworkX."""

from pathlib import Path

import networkx

import ffgc

model = ffgc.load(Path(__file__).parents[1] / "models" / "sensor_fusion.ffg")

model.draw("graph.svg")  # Also .png, .pdf and .dot.
model.draw("messages.svg", show="messages")
model.draw("network.svg", show="network")

graph = model.graph
print(f"{len(graph)} nodes, {graph.number_of_edges()} edges")
print("a tree" if networkx.is_tree(graph) else "a graph with loops")
