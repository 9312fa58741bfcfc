import json
import subprocess
import sys


def test_the_benchmark_runs_on_generated_data_and_its_contenders_agree(root, tmp_path):
    small = [
        "--only",
        "hierarchical",
        "answers",
        "launches",
        "--size",
        "32",
        "--rows",
        "300",
        "--repeats",
        "1",
    ]
    places = ["--data", tmp_path / "none", "--out", tmp_path]
    subprocess.run([sys.executable, "-m", "benchmarks", *small, *places], cwd=root, check=True)
    results = json.loads((tmp_path / "cpu-float32.json").read_text("utf-8"))
    assert len(results["rows"]) == 2 and "generated data" in results["machine"]
    assert "| multiclass masks | " in (tmp_path / "launches.md").read_text("utf-8")
