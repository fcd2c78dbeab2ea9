"""The decoders' first half, which both codes share: counting a circuit's output spikes, label by label.

A site is one label of one lane. It holds the count of the output neurons that share that label.
"""

from typing import Any

import numpy as np

from ffgc.spiking.population.builder import Builder, Stage
from ffgc.spiking.population.code import Code

SUMS = "count_0 count_1 count_2 firing_sites"

_COUNT = """
# count += the spikes since the last window
count += fired - counted
counted = fired
"""

_SUM = """
# count_k = Σ count · label^k, over a lane's sites
count_0 += count
count_1 += count * label
count_2 += count * label * label
firing_sites += int(count > 0)
"""

MOMENTS = """
# centre, spread = the mean and the variance of the labels, weighted by their counts
total = count_0 + int(count_0 == 0)
centre = count_1 / total
spread = count_2 / total - centre * centre
"""

_EMPTY = """
# count = charge = 0 when a new message starts
count *= 1 - starting
charge *= 1 - starting
"""


def add_sites(builder: Builder, code: Code) -> None:
    shape = builder.shape
    labels = [code.equality_labels] * shape.equalities + [code.addition_output_labels] * shape.additions
    sites = builder.table("sites", sum(map(len, labels)), "label count charge", "lane", builder.slot_clock)
    sites.label = np.concatenate(labels)
    sites.lane = np.repeat(np.arange(len(labels)), list(map(len, labels)))
    builder.link(sites, "lane", "lanes", f"starting is_equality {SUMS} {code.sums}")
    builder.each_window(sites, Stage.SUM, _SUM + code.accumulate)
    builder.each_window(sites, Stage.ENCODE, _EMPTY)


def count_at_sites(builder: Builder, outputs: Any, first_site: int, first_lane: int, sites: int) -> None:
    """Make `outputs`, which have the variables counted, site and lane, report to their sites."""
    site = np.arange(len(outputs)) // builder.shape.replicas
    outputs.site, outputs.lane = first_site + site, first_lane + site // sites
    builder.link(outputs, "site", "sites", "count")
    builder.link(outputs, "lane", "lanes", "lane_watched=watched")
    builder.each_window(outputs, Stage.COUNT, _COUNT)
