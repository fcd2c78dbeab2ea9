"""Filling in the templates of models."""

from collections.abc import Mapping
from functools import cache
from typing import Any

import jinja2


def render(template: str, fields: Mapping[str, Any]) -> str:
    return _templates().get_template(f"{template}.jinja").render(fields)


@cache
def _templates() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.PackageLoader("ffgc.starter"),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
