import signal
import sys

from benchmarks.catalogue import CASES
from benchmarks.runner.command import main
from benchmarks.runner.measuring import ROOT

if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # SIGTERM then also ends the contender being measured.
    try:
        sys.exit(main(sys.argv[1:], CASES, ROOT / "docs" / "performance.md"))
    except KeyboardInterrupt:
        sys.exit(130)
