"""The benchmarks still run, and their contestants still agree. Nothing here is timed."""

import subprocess
import sys

from support import ROOT


def test_a_tiny_size(tmp_path):
    subprocess.run([sys.executable, ROOT / "benchmarks" / "run.py", "--tiny", "--out", tmp_path], check=True)
    row = next(line for line in (tmp_path / "benchmarks.md").read_text("utf-8").splitlines() if "[2, 2]" in line)
    assert row.count(" MB") == 7
    assert (tmp_path / "benchmarks.png").read_bytes().startswith(b"\x89PNG")
