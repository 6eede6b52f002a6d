"""Stands in for the controller inside a sandbox: runs the runtime calls that it is sent."""

import pickle
import sys
from pathlib import Path

from controller.settings import Settings
from controller.vnf import open_runtime


def main() -> None:
    settings = Settings(Path(sys.argv[1]))
    runtime = open_runtime(settings)
    while sys.stdin.buffer.peek():
        method, arguments = pickle.load(sys.stdin.buffer)
        if method == "reopen":
            runtime = open_runtime(settings)
            continue
        pickle.dump(getattr(runtime, method)(*arguments), sys.stdout.buffer)
        sys.stdout.buffer.flush()


if __name__ == "__main__":
    main()
