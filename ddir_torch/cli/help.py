"""Help with the options in groups, as plain text: rich would take longer than the rest of it."""

from collections import defaultdict
from typing import Any

from typer.core import TyperCommand


class GroupedCommand(TyperCommand):
    """An option's group is its `rich_help_panel`. Those without one, which most need, are first."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        groups = defaultdict(list)
        for parameter in self.get_params(ctx):
            if row := parameter.get_help_record(ctx):
                kind = f"{parameter.param_type_name.capitalize()}s"
                groups[getattr(parameter, "rich_help_panel", None) or kind].append(row)
        for title, rows in groups.items():
            with formatter.section(title):
                formatter.write_dl(rows, col_max=22)
