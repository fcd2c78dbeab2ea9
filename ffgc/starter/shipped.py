"""The example models that come with ffgc."""

from pathlib import Path

from ffgc.driver.loading import read_source
from ffgc.errors import FFGError, nearest
from ffgc.frontend.parsing.parser import declared_data

# A wheel has them beside this file, and a clone at its top.
_WHEEL, _CLONE = Path(__file__).parent / "models", Path(__file__).parents[2] / "models"
_FOLDER = _WHEEL if _WHEEL.is_dir() else _CLONE


def examples() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_FOLDER.glob("*.ffg"))}


def example_files(name: str | None) -> list[Path]:
    """One model and then its data, or else all of them."""
    models = examples()
    if name is None:
        return [*models.values(), *sorted([*_FOLDER.glob("*.csv"), *_FOLDER.glob("*.npz")])]
    if (name := name.removesuffix(".ffg")) not in models:
        guess = nearest(name, models)
        hint = f"did you mean '{guess}'?" if guess else f"the examples are {', '.join(models)}"
        raise FFGError(f"there is no example named '{name}'", hint=hint)
    tables = [data.file for data in declared_data(read_source(models[name])) if data.file]
    return [models[name], *(_FOLDER / table for table in dict.fromkeys(tables))]
