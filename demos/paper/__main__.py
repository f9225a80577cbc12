"""The command line of `./run paper`."""

import argparse
from pathlib import Path

from . import one_dimension, parameters, two_dimensions
from .output import Output


def main(folder: Path, quick: bool = False) -> None:
    """Write every figure and table into a folder, and print the verdict on each claim."""
    output = Output(folder)
    parameters.run(output)
    one_dimension.run(output)
    two_dimensions.run(output, quick)
    output.table("claims", [claim.row() for claim in output.claims])
    for claim in output.claims:
        print(
            "{verdict:14}{claim}\n{blank:14}{measure}: {value:.3g}".format(blank="", **claim.row())
        )
    output.progress(f"Done. The figures and their numbers are in {folder}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="./run paper", description=main.__doc__)
    parser.add_argument("--output", type=Path, default=Path("output/paper"))
    parser.add_argument("--quick", action="store_true", help="two coarse meshes and κ = 0.01 only")
    arguments = parser.parse_args()
    main(arguments.output, arguments.quick)
