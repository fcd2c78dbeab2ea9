"""Putting a picture together: excerpt → sketch → rails → grid → canvas, with the overlays asked for."""

import dataclasses
import itertools
import os
from pathlib import PurePath

from ffgc.driver.fitting import fit_model
from ffgc.driver.loading import Loaded
from ffgc.driver.memory import collector_paused
from ffgc.driver.planning import Plan
from ffgc.driver.running import approximation
from ffgc.errors import FFGError
from ffgc.files import format_of, refuse_foreign, write_file
from ffgc.graph.forney import Graph, Kind
from ffgc.options import Options
from ffgc.text import counted
from ffgc.views.diagram.annotations import DataNames, Messages, draw_notes, notes_size, title
from ffgc.views.diagram.canvas import GREY, LINE_HEIGHT, Canvas
from ffgc.views.diagram.clusters import ClusterTree
from ffgc.views.diagram.forney import paint_graph
from ffgc.views.diagram.grid import arrange
from ffgc.views.diagram.hierarchy import arrange_tree, hierarchy_depths
from ffgc.views.diagram.lattice import untangled
from ffgc.views.diagram.rails import choose_rails
from ffgc.views.diagram.render import inline_svg, render
from ffgc.views.diagram.request import FORMATS, Request, read_steps, read_views
from ffgc.views.diagram.sketch import Note, Sketch, choose_excerpt


def compose(loaded: Loaded, request: Request) -> Canvas:
    views, options = read_views(request.show), request.options
    loaded = fit_model(loaded)
    steps = read_steps(request.steps, request.full, len(loaded.forney.nodes))
    canvas = Canvas()
    if "network" in views:
        from ffgc.views.diagram.network import paint_network

        plan = Plan(loaded, dataclasses.replace(options, backend="snn"))
        first, *rest = paint_network(plan.backend, canvas)
        _foot(canvas, [f"{_file_name(loaded)}: {first}", *rest])
    else:
        with collector_paused():
            _graph(canvas, loaded, views, steps, dataclasses.replace(options, backend="exact", chip=None))
    return canvas


def save_diagram(loaded: Loaded, request: Request, path: str | os.PathLike[str]) -> None:
    """The ending of `path` gives the format."""
    form = format_of(path, FORMATS)
    refuse_foreign(path)
    write_file(path, render(compose(loaded, request), form))


def model_svg(loaded: Loaded) -> str:
    """The default diagram, as an <svg> element to put in a page. One that is too large says so instead."""
    try:
        canvas = compose(loaded, Request())
    except FFGError as error:
        canvas = Canvas()
        _foot(canvas, [f"Not drawn: {error.message}."])
    return inline_svg(canvas)


def _graph(canvas: Canvas, loaded: Loaded, views: set[str], steps: int | None, options: Options) -> None:
    # Messages are drawn on the graph that the schedule used, so that one must not be untangled.
    plan = Plan(loaded, options) if views - {"clusters"} else None
    graph, tags = _with_stand_ins(plan) if plan and plan.approximated else (loaded.forney, {})
    graph = graph if plan and options.schedule != "tree" else untangled(graph)
    excerpt = choose_excerpt(graph, steps)
    sketch = Sketch(graph, excerpt)
    depths = hierarchy_depths(graph)
    grid = arrange_tree(sketch, depths) if depths else arrange(sketch, choose_rails(sketch))
    sketch.name_wires()

    lines, messages, clusters = [], None, None
    if len(excerpt.nodes) < len(graph.nodes):
        lines.append(f"{_file_name(loaded)}: {len(excerpt.nodes):,} of {len(graph.nodes):,} nodes are drawn.")
    if plan:
        messages = Messages(plan, "schedule" in views, "messages" in views)
        for wire in sketch.wires:
            if wire.labelled:
                wire.notes = messages.notes(wire.ports, sketch.size(wire))
        if note := approximation(plan):
            lines.append(f"{note[0].upper()}{note[1:]}.")
        lines += _about_stand_ins(plan)
    exact = plan if options.schedule == "tree" else None
    if exact is None and "clusters" in views:
        exact = Plan(loaded, dataclasses.replace(options, schedule="tree"))
    if exact and (found := exact.schedule.clusters):
        clusters = ClusterTree(exact.schedule, excerpt.factors)
        lines.append(
            f"The loops are solved in {counted(len(found), 'cluster')} of width up to "
            f"{max(cluster.width for cluster in found)}. A factor has its cluster's colour"
            f"{' and number' * bool(clusters.numbers)}."
        )
        if exact is plan:
            lines.append(
                "Messages pass between clusters; the sweep and loopy schedules pass them along edges."
            )
    elif "clusters" in views:
        which = "The graph" if loaded.ir.is_linear else "With its linear stand-ins, the graph"
        lines.append(f"{which} has no loops, so it needs no clusters.")

    for factor, tag in clusters.tags.items() if clusters else ():
        tags[factor] = f"{tags.get(factor, '')}\n{tag}".strip()
    paint_graph(canvas, sketch, grid, clusters.fills if clusters else {}, tags, DataNames(loaded.ir))
    if clusters:
        clusters.paint(canvas, messages if exact is plan else None)
    if messages and messages.written:
        _key(canvas, views)
    _foot(canvas, lines)


def _with_stand_ins(plan: Plan) -> tuple[Graph, dict[int, str]]:
    """The linear graph that a nonlinear model's messages pass along, and a tag for each stand-in in it."""
    graph, written = plan.linear.forney, plan.model.unrolled.factors
    factors, tags = list(graph.model.factors), {}
    for number, factor in zip(range(len(factors)), itertools.cycle(written), strict=False):
        parts = ((Kind.LIKELIHOOD, factor.likelihood), (Kind.FUNCTION, factor.function))
        if names := [title(factor, kind) for kind, part in parts if part is not None]:
            tags[number] = f"stand-in for\n{' of '.join(names)}"
        if factor.likelihood:  # What its stand-in observes is not the datum.
            factors[number] = dataclasses.replace(factors[number], observed_as=None)
    return dataclasses.replace(graph, model=dataclasses.replace(graph.model, factors=factors)), tags


def _about_stand_ins(plan: Plan) -> list[str]:
    if not (approximated := plan.approximated):
        return []
    about = approximated.about
    lines = [f"The messages are approximate. They pass through linear stand-ins, from {about.method}."]
    if not about.converged:
        lines.append(f"The stand-ins did not converge in {about.effort}.")
    if approximated.inferring and approximated.filtering:
        lines.append("The graph is drawn twice, since infer and filter each have their own stand-ins.")
    return lines


def _key(canvas: Canvas, views: set[str]) -> None:
    x, y = canvas.left, canvas.bottom + 18
    for note in (Note(True, "forward"), Note(False, "backward")):
        draw_notes(canvas, [note], (x, y), (1, 0))
        x += notes_size([note], upright=False)[0] + 16
    meanings = {
        "schedule": "numbered in the order they are computed",
        "messages": "with their means and variances",
    }
    text = ", ".join(meaning for view, meaning in meanings.items() if view in views)
    canvas.text((x, y + 6), f"Messages {text}.", colour=GREY, start=True)


def _foot(canvas: Canvas, lines: list[str]) -> None:
    x, y = canvas.left, canvas.bottom + 18
    for number, line in enumerate(lines):
        canvas.text((x, y + number * LINE_HEIGHT), line, colour=GREY, start=True)


def _file_name(loaded: Loaded) -> str:
    return PurePath(loaded.source.name).name.replace("\n", " ")
