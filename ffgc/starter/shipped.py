"""The example models that come with ffgc."""

from pathlib import Path

from ffgc.driver.loading import read_source
from ffgc.errors import FFGError, nearest
from ffgc.frontend.parsing.parser import declared_data

# A wheel has them beside this file, and a clone at its top.
_FOLDERS = (Path(__file__).parent / "models", Path(__file__).parents[2] / "models")


def _folder() -> Path:
    return next((folder for folder in _FOLDERS if folder.is_dir()), _FOLDERS[0])


def examples() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_folder().glob("*.ffg"))}


def example_files(name: str | None) -> list[Path]:
    """One model and then its data, or else all of them."""
    models = examples()
    if name is not None and (name := name.removesuffix(".ffg")) not in models:
        guess = nearest(name, models)
        hint = f"did you mean '{guess}'?" if guess else f"the examples are {', '.join(models)}"
        raise FFGError(f"there is no example named '{name}'", hint=hint)
    if name is None:
        return [*models.values(), *sorted(_folder().glob("*.csv"))]
    tables = [data.file for data in declared_data(read_source(models[name])) if data.file]
    return [models[name], *(_folder() / table for table in dict.fromkeys(tables))]
