"""Running the command line in this process."""

import shlex

import pytest

from spillover.cli import main

NODES = list("abcde")


def run(command, code="0"):
    with pytest.raises(SystemExit, match=code):
        main(shlex.split(command))
