"""The Standard Workload Format of the Parallel Workloads Archive (Chapin et al., 1999).

Comments behind ";" come first. Each job is a line of 18 numbers, with -1 for one that is unknown.
"""

import io
import itertools
import re
from collections.abc import Iterator
from pathlib import Path

from hawkes_jax.io.reader.delimited import is_comment
from hawkes_jax.io.reader.kinds import cell_kind
from hawkes_jax.io.reader.source import open_text

SUBMIT_TIME = "Submit Time"
FIELDS = ["Job Number", SUBMIT_TIME, "Wait Time", "Run Time", "Allocated Processors"]
FIELDS += ["Average CPU Time", "Used Memory", "Requested Processors", "Requested Time"]
FIELDS += ["Requested Memory", "Status", "User ID", "Group ID", "Executable Number"]
FIELDS += ["Queue Number", "Partition Number", "Preceding Job Number", "Think Time"]


def is_workload(head: str) -> bool:
    """Whether a file that begins with this text is in the format."""
    if not head.lstrip().startswith(";"):
        return False
    lines = io.StringIO(head, newline=None)
    first = next((line.split() for line in lines if line.strip() and not is_comment(line)), [])
    return list(map(cell_kind, first)) == ["number"] * len(FIELDS)


def stated(head: str, label: str, pattern: str) -> str | None:
    """The value in a comment such as "; UnixStartTime: 749458803"."""
    match = re.search(rf";[ \t]*{label}:[ \t]*({pattern})", head)
    return match and match[1]


def workload_rows(path: Path, encoding: str) -> Iterator[list[list[str]]]:
    """A row for each line, a few hundred at a time. Comments and unknown values are blank."""
    with open_text(path, encoding) as file:
        rows = (
            ["" if cell in ("-1", "-1.0", "-1.00") else cell for cell in line.split(";")[0].split()]
            for line in file
        )
        while chunk := list(itertools.islice(rows, 256)):
            yield chunk
