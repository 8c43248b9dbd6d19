"""The manual's pictures, which the examples draw."""

import subprocess
import sys

from timing import DOCS


def main():
    examples, figures = DOCS.parent / "examples", DOCS / "figures"
    for script, *options in [
        ("paper.py", "--paths", "1000", "--output", figures),
        ("local_volatility.py", "--plot", figures / "local_volatility.png"),
    ]:
        subprocess.run(
            [sys.executable, examples / script, *options], check=True, capture_output=True
        )
