import postgres
import pytest

import einkorn as ek


def ledger(scope=None):
    @ek.grain
    class Ledger:
        lines: int = 0

        async def add(self):
            self.lines += 1
            return self.lines

    return Ledger if scope is None else ek.replicate(scope=scope)(Ledger)


async def runs_on(location, scope):
    try:
        async with ek.open_system(location) as system:
            system.lookup(ledger(scope), 1)
    except ek.DeclarationError as error:
        assert (error.code, error.field) == ("E_CLUSTER_REPLICATE", "scope")
        return False
    return True


async def test_each_store_keeps_only_its_scopes(tmp_path, url):
    found = [
        [await runs_on(store, scope) for scope in ("wing", "cluster")]
        for store in (":memory:", tmp_path, url)
    ]
    assert found == [[True, True], [False, False], [True, False]]


async def test_a_synchronous_standby_keeps_the_cluster_scope(own_server, opened):
    url = own_server.url()
    async with opened(url):
        pass

    async def scopes():
        async with opened(url, "read") as backend:
            return backend.scopes

    with own_server.connect() as admin:
        admin.execute("alter system set synchronous_standby_names = 'spare'")
        admin.execute("select pg_reload_conf()")
        setting = "show synchronous_standby_names"
        await postgres.until(lambda: admin.execute(setting).fetchone()[0])
    assert await scopes() == ("wing", "cluster")
    url += "&options=-csynchronous_commit%3Dlocal"
    assert await scopes() == ("wing",)


async def test_a_named_class_is_checked_at_once_and_a_reloaded_one_before_the_swap(tmp_path):
    with pytest.raises(ek.DeclarationError, match="outlives the node"):
        async with ek.open_system(tmp_path, classes=[ledger("wing")]):
            pass
    async with ek.open_system(tmp_path) as system:
        old = system.lookup(ledger(), 1)
        with pytest.raises(ek.DeclarationError, match="outlives the node"):
            await system.reload(ledger("wing"))
        assert await old.add() == 1


@pytest.mark.parametrize(
    ("field", "value", "problem"),
    [
        ("scope", "swarm", "'swarm' is refused"),
        ("protocol", "pbft", "'pbft' is refused"),
        ("scope", "planet", "must be one of"),
        ("protocol", "raft", "not one of its fields"),
    ],
)
def test_what_no_store_offers_is_refused_by_name(field, value, problem):
    with pytest.raises(ek.DeclarationError, match=problem) as caught:
        ek.replicate(**{field: value})
    assert (caught.value.code, caught.value.field) == ("E_CLUSTER_REPLICATE", field)
