"""What the benchmarks share: a stopwatch, a memory gauge and Markdown tables."""

import re
import subprocess
import sys
import time
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"


def best_time(function, seconds=1.5, least=3):
    """The shortest of several runs, and the last result."""
    times, began = [], time.perf_counter()
    while len(times) < least or time.perf_counter() - began < seconds:
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return min(times), result


def relative_time(function, unit, seconds=3):
    """The ratio of two shortest times, taken in turns so that both see the same machine."""
    rounds, began = [], time.perf_counter()
    while len(rounds) < 3 or time.perf_counter() - began < seconds:
        rounds.append([best_time(function, 0, 1)[0], best_time(unit, 0, 2)[0]])
    return min(first for first, _ in rounds) / min(second for _, second in rounds)


def peak_megabytes(code):
    """The peak memory of a fresh Linux process that runs `code`, imports included."""
    report = "\nprint(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    output = subprocess.check_output([sys.executable, "-c", code + report], text=True)
    return int(output.split()[-1]) * 1024 / 1e6


def duration(seconds):
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1e3 * seconds:.3g} ms"


def ratio(value):
    return f"{value:,.0f}" if value >= 10 else f"{value:.2g}"


def block_pattern(name):
    return re.compile(f"(?<=<!-- {name} -->\n).*?(?=<!-- /{name} -->)", re.DOTALL)


def publish(name, header, rows):
    """Print a table, and write it between its two markers in the README or the manual."""
    lines = [header, ["---"] * len(header), *rows]
    table = "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
    print(table, flush=True)
    for page in (DOCS.parent / "README.md", *DOCS.glob("*.md")):
        text, count = block_pattern(name).subn(lambda _: f"\n{table}\n", page.read_text("utf-8"))
        if count:
            page.write_text(text, "utf-8")


def published(name):
    """The rows of a table on the benchmarks page."""
    table = block_pattern(name).search((DOCS / "benchmarks.md").read_text("utf-8"))[0]
    return [line.strip("| ").split(" | ") for line in table.strip().splitlines()[2:]]
