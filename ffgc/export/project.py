"""Assembling the exported project."""

import tempfile
from pathlib import Path

from ffgc.errors import FFGError
from ffgc.export.columns import columns_csv, data_columns
from ffgc.export.dependence import trace_data
from ffgc.export.folder import publish
from ffgc.export.manifest import manifest
from ffgc.export.tables import belief_tables, leaf_tables
from ffgc.pipeline.answers import Rows
from ffgc.pipeline.planning import Plan
from ffgc.spiking.targets.cpp_project import pack, write_project

_SOURCES = Path(__file__).with_name("cpp")


def export_project(plan: Plan, folder: Path) -> None:
    if plan.spiking is None:
        raise FFGError("the exact back end has no network to export", hint="leave out --backend exact")
    if any(phase.undetermined for phase in plan.solution.convergence):
        raise FFGError(
            "some loopy beliefs only echo their first guess", hint="give them priors, or use --schedule tree"
        )
    design, rows = plan.spiking.design, Rows(plan.model.unrolled)
    columns = data_columns(plan.model)
    free, dependences = trace_data(plan.model, design.program.repeats_exact_value)
    values = design.initial_values()
    with tempfile.TemporaryDirectory() as scratch:
        write_project(Path(scratch), design.shape, _SOURCES / "host.cpp")
        files = {
            p.relative_to(scratch).as_posix(): p.read_bytes() for p in Path(scratch).rglob("*") if p.is_file()
        }
    tables = leaf_tables(design, columns, free, dependences) | belief_tables(design, rows.places)
    # The user's names and numbers go into data files, never into code.
    texts = {
        "beliefs.txt": "".join(f"{label}\n" for label in rows.labels),
        "columns.txt": "".join(f"{column.header}\n" for column in columns),
        "observations.csv": columns_csv(columns),
        "source.ffg": plan.model.source.text,
    }
    files |= {name: text.encode() for name, text in texts.items()}
    files |= {name: (_SOURCES / name).read_bytes() for name in ("ffgc_table.h", "README.md")}
    files["program.bin"] = pack(values) + pack(tables)
    publish(folder, files, manifest(plan, design, columns, free, rows.labels))
