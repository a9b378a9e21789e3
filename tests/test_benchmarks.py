import csv
import subprocess
import sys
from pathlib import Path

SCRIPT = Path(__file__).parents[1] / "benchmarks" / "unsafe_fraction.py"


def test_the_comparison_writes_its_tables_and_resumes(tmp_path):
    methods = ["--methods", "no filter", "HOCBF", "PNCBF + shield"]
    command = [sys.executable, SCRIPT, "DoubleIntegrator", "--quick", "--workers", "1", "--output", tmp_path, *methods]
    subprocess.run(command, check=True)
    with (tmp_path / "unsafe_fraction.csv").open() as stream:
        rows = {(row["method"], row["agent"], row["model_error"]): row for row in csv.DictReader(stream)}
    assert len(rows) == 12
    assert {row["episodes"] for row in rows.values()} == {"20"}
    ours, bare = rows["PNCBF + shield", "bang-bang", "False"], rows["no filter", "bang-bang", "False"]
    assert float(ours["floor"]) == float(ours["unsafe_fraction"]) < float(bare["unsafe_fraction"])
    uncertain = rows["PNCBF + shield", "bang-bang", "True"]
    assert (uncertain["leaks"], float(uncertain["safe_set"]) < float(ours["safe_set"])) == ("0", True)
    assert "| 0% (0)" in (tmp_path / "unsafe_fraction.md").read_text()
    assert len(list(tmp_path.glob("*.png"))) == 4

    jobs = sorted((tmp_path / "jobs").iterdir())
    jobs[0].unlink()
    written = [job.stat().st_mtime_ns for job in jobs[1:]]
    subprocess.run(command, check=True)
    assert jobs[0].exists()
    assert [job.stat().st_mtime_ns for job in jobs[1:]] == written
