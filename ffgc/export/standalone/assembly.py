"""Assembling the C++ project: its code, its tables and its data."""

import tempfile
from pathlib import Path

from ffgc.driver.planning import Plan
from ffgc.driver.population import PopulationBackend
from ffgc.driver.rows import Rows
from ffgc.errors import FFGError
from ffgc.export.folder import publish
from ffgc.export.standalone import tables
from ffgc.export.standalone.columns import columns_csv, data_columns, layouts_of
from ffgc.export.standalone.dependence import trace_data
from ffgc.export.standalone.manifest import manifest
from ffgc.spiking import Arrays, Design, cpp_project

_SOURCES = Path(__file__).with_name("cpp")
_SAVED_BY = {
    "--format csv > {}": (".csv", ".tsv", ".xlsx"),
    "--format json > {}": (".json",),
    "--all > {}": (".txt",),
    "--plot {}": (".png", ".svg", ".pdf"),
    "--report {}": (".html", ".htm"),
}


def write_cpp_project(backend: PopulationBackend, plan: Plan, folder: Path) -> list[str]:
    """Gives the warnings about it."""
    if any(phase.undetermined for phase in plan.convergence):
        raise FFGError(
            "some loopy beliefs only echo their first guess", hint="give them priors, or use --schedule tree"
        )
    design, rows = backend.design, Rows(plan.model.ir)
    columns = data_columns(plan.model)
    matrices = plan.model.bindings.matrices()
    free, dependences = trace_data(plan.model.ir, design.program.repeats_exact_value, matrices)
    carried, dropped = _users_changes(backend)
    standing = design.weights.warnings() + _approximate(plan)
    host = tables.leaf_tables(design, columns, dependences) | tables.column_tables(columns, free)
    host |= tables.belief_tables(design, rows.places) | tables.error_tables(design)
    host["warnings.count"] = [len(standing)]
    # The user's names and numbers go into data files, never into code.
    lists = {
        "beliefs.txt": rows.labels,
        "columns.txt": [column.header for column in columns],
        "originals.txt": [column.original for column in columns],
        "warnings.txt": standing,
    }
    texts = {name: "".join(f"{line}\n" for line in lines) for name, lines in lists.items()}
    texts |= {f"keys{number}.txt": layout.keys for number, layout in enumerate(layouts_of(columns))}
    texts |= {"observations.csv": columns_csv(columns), "source.ffg": plan.model.source.text}
    files = _code(design) | {name: text.encode() for name, text in texts.items()}
    files["program.bin"] = cpp_project.pack(design.initial_values() | carried) + cpp_project.pack(host)
    about = manifest(plan, design, columns, free, rows.labels, list(carried))
    publish(folder, files, about, [cpp_project.program_name()])
    return dropped + _named_like_a_file(folder)


def _approximate(plan: Plan) -> list[str]:
    """Shorter than a run's warning, whose figures and flags do not apply to a program with new data."""
    unsettled = "" if all(phase.converged for phase in plan.convergence) else ", and did not converge"
    schedule = plan.options.schedule
    return [] if schedule == "tree" else [f"the {schedule} schedule is approximate{unsettled}"]


def _code(design: Design) -> dict[str, bytes]:
    try:
        with tempfile.TemporaryDirectory() as scratch:
            cpp_project.write_project(Path(scratch), design.shape, _SOURCES / "host.cpp")
            written = [path for path in Path(scratch).rglob("*") if path.is_file()]
            files = {path.relative_to(scratch).as_posix(): path.read_bytes() for path in written}
    except OSError as error:
        raise FFGError(
            f"cannot draft the project in the temporary folder: {cpp_project.failure_reason(error)}",
            hint="make room there, or set TMPDIR to another folder",
        ) from None
    return files | {path.name: path.read_bytes() for path in [*_SOURCES.glob("*.h"), _SOURCES / "README.md"]}


def _users_changes(backend: PopulationBackend) -> tuple[Arrays, list[str]]:
    """The changes to `compiled.network` that the project keeps, and a warning of any others."""
    changes, values = backend.changes(), backend.design.initial_values()
    carried = {
        name: changes.pop(name)
        for name in values
        if name in changes
        and (name == "equality_synapses.w" or name.endswith(".silenced"))
        and len(changes[name]) == len(values[name])
    }
    warning = (
        f"the export leaves out your changes to {', '.join(changes)}, so its answers may differ from "
        "run()'s; it keeps only changes to equality_synapses.w and to `silenced`"
    )
    return carried, [warning] if changes else []


def _named_like_a_file(folder: Path) -> list[str]:
    return [
        f"{folder} is a folder with a C++ project, not a file of beliefs; to save those, use "
        f"`ffgc run MODEL {option.format(f'beliefs{suffixes[0]}')}`"
        for option, suffixes in _SAVED_BY.items()
        if folder.suffix.lower() in suffixes
    ]
