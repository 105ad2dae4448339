"""The fresh process in which one contender is measured once: `trial MEASURE LIBRARY SIZE`."""

import gc
import json
import sys
from pkgutil import resolve_name

FIGURES_FILE = "figures.json"


def main(measure: str, library: str, size: str) -> None:
    function = resolve_name(measure)
    with resolve_name(library)() as opened:
        figures = function(int(size), opened)
    with open(FIGURES_FILE, "w") as file:  # A library may print, so standard output would not do.
        json.dump(figures, file, allow_nan=False)
    gc.freeze()  # collecting a million actors on the way out would take seconds


if __name__ == "__main__":
    main(*sys.argv[1:])
