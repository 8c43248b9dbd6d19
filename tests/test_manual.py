"""Every example in the README, the manual and examples/ runs, and prints what it says."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
from matplotlib import pyplot

ROOT = Path(__file__).parents[1]
PAGES = {
    page.name: "\n".join(blocks)
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
    if (blocks := re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))
}


def run_example(folder, name, *arguments):
    command = [sys.executable, "-W", "error::UserWarning", ROOT / "examples" / name, *arguments]
    return subprocess.check_output(command, cwd=folder, text=True)


@pytest.mark.parametrize("name", PAGES)
def test_a_page_prints_what_its_comments_say(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(compile(PAGES[name], name, "exec"), {"__name__": "__main__"})
    pyplot.close("all")
    promised = re.findall(r"^print\(.*\)  # (.*)$", PAGES[name], re.MULTILINE)
    assert promised
    assert capsys.readouterr().out.splitlines() == promised


def test_the_demo_prices_the_papers_put(tmp_path):
    assert "put is 2.423578" in run_example(tmp_path, "demo.py")


def test_the_papers_tables_and_figures_are_redone(tmp_path):
    said = run_example(tmp_path, "paper.py", "--paths", "200")
    assert said.count("Table") == 4
    assert re.search(r"0\.2 +100 +2\.42169 +2\.42358 +2\.42677", said)
    assert len(list(tmp_path.glob("figures/*.png"))) == 4


def test_a_local_volatility_surface_is_fitted(tmp_path):
    said = run_example(tmp_path, "local_volatility.py")
    assert float(re.search(r"fitted to (\S+)", said)[1]) < 0.1
    assert (tmp_path / "figures" / "local_volatility.png").exists()


def test_a_listed_chain_gives_the_volatilities_that_it_was_made_with(tmp_path):
    rows = [line.split() for line in run_example(tmp_path, "listed_chain.py").splitlines()]
    assert rows[0][4:] == ["volatility", "delta", "gamma", "theta"]
    assert [float(row[4]) for row in rows[1:]] == pytest.approx([0.3, 0.27, 0.25] * 4, abs=1e-3)


def test_the_scenario_sweep_is_the_same_on_threads_and_on_dask(tmp_path, dask_client):
    on_threads = run_example(tmp_path, "scenarios.py")
    address = dask_client.scheduler.address
    assert run_example(tmp_path, "scenarios.py", "--scheduler", address) == on_threads
    assert len(on_threads.splitlines()) == 6
