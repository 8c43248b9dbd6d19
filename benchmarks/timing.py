"""What the benchmarks share: a stopwatch, a memory gauge and Markdown tables."""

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


def peak_megabytes(code):
    """The peak memory of a fresh Linux process that runs `code`, imports included."""
    report = "\nprint(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    output = subprocess.check_output([sys.executable, "-c", code + report], text=True)
    return int(output.split()[-1]) * 1024 / 1e6


def duration(seconds):
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1e3 * seconds:.3g} ms"


def ratio(value):
    return f"{value:,.0f}" if value >= 10 else f"{value:.2g}"


def publish(name, header, rows):
    """Print a table, and write it where the manual includes it."""
    lines = [header, ["---"] * len(header), *rows]
    text = "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
    print(text, flush=True)
    (DOCS / "results").mkdir(exist_ok=True)
    (DOCS / "results" / f"{name}.md").write_text(text, encoding="utf-8")
