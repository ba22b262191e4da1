"""Messages name options as Python spells them, in backticks. On the command line they become the matching flags."""

import ast
import re
from collections.abc import Sequence

from spillover.data.errors import as_typed

# The commands' parameters. Each has a flag of the same name.
OPTIONS: set[str] = set()
_OPTION = re.compile(r"""`(\w+)(?:=(True|False|[\d.]+|"[\w-]+"|\[.+?\]|\([\d, ]+\)))?`""")


def _listed(values: Sequence[object]) -> str:
    """As a row of a CSV file, which is how the flags read it."""
    cells = map(str, values)
    return ",".join('"' + each.replace('"', '""') + '"' if re.search('^"|,', each) else each for each in cells)


def _as_flag(found: re.Match[str]) -> str:
    if found[1] not in OPTIONS:
        return found[0]
    flag, value = found[1].replace("_", "-"), ast.literal_eval(found[2] or "True")
    if isinstance(value, bool):
        return f"--{flag}" if value else f"--no-{flag}"
    return f"--{flag} {as_typed(_listed(value)) if isinstance(value, list | tuple) else value}"


def with_flags(message: str) -> str:
    """For example, `method="filter"` becomes --method filter."""
    return _OPTION.sub(_as_flag, message)
