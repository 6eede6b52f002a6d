import sys

from chainloom.cli import main
from chainloom.shadowing import hidden_package

# `python -m` looks in the working directory first, which the `chainloom` command does not.
if not sys.flags.safe_path and hidden_package():
    sys.path.append(sys.path.pop(0))

main()
