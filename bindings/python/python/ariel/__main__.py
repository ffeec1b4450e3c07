"""The ``ariel`` shell."""

import signal
import sys

from ._native import run_shell


def main() -> int:
    # Python's handler would not run until the shell had ended.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    return run_shell(sys.argv[1:])


if __name__ == "__main__":
    sys.exit(main())
