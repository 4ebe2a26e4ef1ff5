"""Help with the options in groups, as plain text: rich would take longer than the rest of it."""

import re
from collections import defaultdict
from typing import Any

from typer.core import TyperCommand

_METAVARS = {"<float>": "X", "<int>": "N"}


class GroupedCommand(TyperCommand):
    """An option's group is its `rich_help_panel`. Those without one, which most need, are first."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        groups = defaultdict(list)
        for parameter in self.get_params(ctx):
            if row := parameter.get_help_record(ctx):
                kind = f"{parameter.param_type_name.capitalize()}s"
                row = _without_python_types(row[0], kind), row[1]
                groups[getattr(parameter, "rich_help_panel", None) or kind].append(row)
        for title, rows in groups.items():
            with formatter.section(title):
                formatter.write_dl(rows, col_max=22)


def _without_python_types(usage: str, kind: str) -> str:
    if kind == "Arguments":
        return usage.split()[0]
    return re.sub(r"<(.*)>", lambda found: _METAVARS.get(found[0], found[1]), usage)
