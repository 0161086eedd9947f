"""What only PostgreSQL knows of remains: a deleted row stays in the index until it is vacuumed."""

from einkorn.store import Change

COUNT = 12_000
SWEEP = """
select sweep(jsonb_populate_record(
    null::step, jsonb_build_object('op', 'sweep', 'class', class, 'id', id)
), false) from slots where slot = ''
"""


async def erase_a_large_grain(backend, table):
    slots = {f"{table}/{n:05}": b"x" for n in range(COUNT)}
    await backend.commit([Change("A", 1, version=1, slots=slots)])
    await backend.commit([Change("A", 1, erase=True)])


async def test_a_sweep_does_not_step_over_the_rows_of_those_before_it(url, opened, sql):
    async with opened(url) as backend:
        await erase_a_large_grain(backend, "t")
    sql("begin; set local enable_seqscan = off; set local enable_bitmapscan = off")
    while sql(SWEEP):
        pass
    [(read,)] = sql("select pg_stat_get_xact_tuples_returned('slots_pkey'::regclass)")
    sql("commit")
    assert COUNT / 2 < read < 2 * COUNT
    assert sql("select slot from slots union all select slot from sweeps") == []


async def test_the_sweeps_of_a_second_erase_begin_at_the_beginning(url, opened, sql):
    async with opened(url) as backend:
        for table in "za":
            await erase_a_large_grain(backend, table)
            await backend.commit([Change(sweep=("A", 1))])
        while await backend.find_remains():
            await backend.commit([Change(sweep=("A", 1))])
    assert sql("select slot from slots union all select slot from sweeps") == []
