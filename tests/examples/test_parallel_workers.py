from processes import ROOT, python

EXAMPLE = ROOT / "examples" / "parallel_workers.py"


def test_workers_count_the_primes_and_a_second_run_finds_the_work_done(tmp_path):
    for to_do, done in [(3, 0), (0, 3)]:
        run = python(EXAMPLE, 120_000, "--workers", 2, cwd=tmp_path)
        assert run.stdout.splitlines() == [
            f"Blocks to do: {to_do}; done before: {done}",
            "Primes below 120,000: 11,301",
        ]
        assert run.stderr == ""


def test_no_workers_is_refused(tmp_path):
    assert "--workers" in python(EXAMPLE, "--workers", 0, cwd=tmp_path, status=2).stderr


def test_a_store_that_cannot_be_opened_is_reported_without_a_traceback(tmp_path):
    (tmp_path / "file").touch()
    complaint = python(EXAMPLE, "--store", "file", cwd=tmp_path, status=1).stderr
    assert complaint.startswith("Error: ") and "Traceback" not in complaint
