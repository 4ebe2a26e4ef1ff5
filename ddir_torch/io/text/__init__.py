"""Tables of numbers as people, spreadsheets and programming languages write them."""

from ddir_torch.io.text.lines import NUMBER
from ddir_torch.io.text.tables import Table, counts_up, read_table

__all__ = ["NUMBER", "Table", "counts_up", "read_table"]
