"""The manual's pictures, which the examples draw."""

import re
import subprocess
import sys

from matplotlib import pyplot

import rmq
from timing import DOCS


def policies():
    examples, names = (DOCS / "solving.md").read_text("utf-8"), {}
    exec("".join(re.findall(r"```python\n(.*?)```", examples, re.DOTALL)), names)
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    rmq.plot.policy(names["put"], ax=left).set(title="The put", ylim=(30, 160))
    rmq.plot.policy(names["storage"], ax=right, s=12).set(title="The storage")
    figure.savefig(DOCS / "figures" / "policies.png", dpi=100)


def main():
    policies()
    examples, figures = DOCS.parent / "examples", DOCS / "figures"
    for script, *options in [
        ("paper.py", "--paths", "1000", "--output", figures),
        ("local_volatility.py", "--plot", figures / "local_volatility.png"),
    ]:
        subprocess.run(
            [sys.executable, examples / script, *options], check=True, capture_output=True
        )
