"""A parsed model, as the rest of the compiler sees it. Only the front end looks inside the syntax tree."""

from collections.abc import Mapping

from ffgc.data.bindings import Bindings
from ffgc.errors import Span
from ffgc.frontend import syntax
from ffgc.frontend.declarations import declarations
from ffgc.frontend.elaborate import elaborate
from ffgc.frontend.links import with_links_written_out
from ffgc.frontend.parsing.listing import list_syntax
from ffgc.frontend.parsing.parser import parse_source
from ffgc.frontend.parsing.source import Source
from ffgc.frontend.rows.model import RowModel
from ffgc.frontend.rows.outline import has_rows, outline
from ffgc.ir.factors import Known
from ffgc.ir.model import IR


class Program:
    def __init__(self, source: Source) -> None:
        self.source = source
        self._as_written = parse_source(source)
        self.tree = with_links_written_out(self._as_written)
        self.declarations = declarations(self._as_written)

    @property
    def params(self) -> dict[str, Span]:
        return {s.name: s.span for s in syntax.statements(self.tree) if isinstance(s, syntax.Param)}

    @property
    def infers(self) -> list[Span]:
        """The statements that ask for smoothing."""
        return [s.span for s in syntax.statements(self.tree) if isinstance(s, syntax.Infer)]

    @property
    def has_rows(self) -> bool:
        """Whether any loop runs to the length of some data."""
        return has_rows(self.tree)

    def elaborate(
        self, bindings: Bindings, overrides: Mapping[str, object], given: Mapping[str, Known] | None = None
    ) -> IR:
        """`overrides` replace constants and pin params. `given` replaces the values of data."""
        return elaborate(self.tree, self.source.span(0), bindings, overrides, given)

    def check_streams(self) -> list[str]:
        """Refuse a model whose text shows that it cannot stream. Gives the warnings for one that can."""
        return list(outline(self.tree, self.source).warnings)

    def by_rows(self, bindings: Bindings, overrides: Mapping[str, object]) -> RowModel:
        return RowModel(outline(self.tree, self.source), bindings, overrides)

    def listing(self) -> str:
        return list_syntax(self._as_written)
