from processes import ROOT, python

EXPECTED = """\
Shrinking the pool:
  closed the cursor of connection 4
  closed connection 4
Dropping the pool, while a report still uses connection 1:
  closed the cursor of connection 2
  closed the cursor of connection 3
  closed connection 2
  closed connection 3
  closed the pool, after 2 of its 3 connections
Dropping the report:
  closed the cursor of connection 1
  closed connection 1
"""


def test_cursors_close_before_connections_and_those_before_the_pool():
    lines = python(ROOT / "examples" / "connection_pool.py").stdout.splitlines()
    # On a busy machine a print may block, which the heap reports.
    assert [line for line in lines if "overran" not in line] == EXPECTED.splitlines()
