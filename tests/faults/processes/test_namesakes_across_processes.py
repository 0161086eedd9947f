"""Processes with different code exchange values: moved, renamed, or only of the same name."""

import textwrap

import pytest
from deploying import PRELUDE
from hosting import Run
from processes import python

STATUS = """
class Status(enum.Enum):
    OPEN = 1
"""
TICKETS = (
    STATUS
    + """
@ek.grain
class Ticket:
    status: Status = Status.OPEN
"""
)
BOX = """
@ek.grain
class Box:
    async def show(self, value) -> str:
        return f"{type(value).__module__}: {value!r}"

    async def status(self):
        import orders
        return orders.Status.OPEN
"""
CALL = """
def show(*call):
    try:
        value = client.call(*call)
        print(f"{type(value).__module__}: {value!r}")
    except ek.EinkornError as error:
        print(error)

import einkorn.blocking
with ek.blocking.connect(__import__("sys").argv[1]) as client:
"""


def write(folder, **sources):
    folder.mkdir(exist_ok=True)
    for name, source in sources.items():
        (folder / f"{name}.py").write_text(PRELUDE + textwrap.dedent(source))
    return folder


def client(head, *calls):
    return head + CALL + "".join(f"    show({call})\n" for call in calls)


def exchange(host, folder, script="client.py"):
    """What a client prints, line by line."""
    with Run("app.py", "--store", host / "store", cwd=host) as node:
        node.expect("osting")
        return python(script, host / "store", cwd=folder).stdout.splitlines()


@pytest.mark.parametrize("known_by", ["annotation", "registration"])
def test_a_namesake_that_only_the_other_side_knows_is_an_error_that_names_both(tmp_path, known_by):
    tickets = TICKETS if known_by == "annotation" else STATUS + "ek.register(Status)"
    calls = "client.lookup(Box, 1).show, tickets.Status.OPEN", "client.lookup(Box, 1).status"
    write(
        tmp_path,
        orders=tickets.replace("Ticket", "Order"),
        tickets=tickets,
        box=BOX,
        app="import orders, box",
        client=client("import tickets\nfrom box import Box", *calls),
    )
    sent, received = exchange(tmp_path, tmp_path)
    assert "'tickets.Status' is not known here, and is not taken for orders.Status" in sent
    assert "'orders.Status' is not known here, and is not taken for tickets.Status" in received


SHOP = """
from {home} import Line, Shipped

@ek.grain
class Cart:
    async def double(self, line: Line, event) -> tuple[Line, Any]:
        return Line(**{{name: 2 * n for name, n in zip({names}, vars(line).values())}}), event
"""
MODELS = """
{line}

@ek.register
@dataclass
class Shipped:
    n: int
"""
OLD = "@dataclass\nclass Line:\n    qty: int = 0\n    price: int = 0"
NEW = """
@ek.register(renamed={"qty": "quantity"})
class Line(pydantic.BaseModel):
    quantity: int = 0
    cost: int = pydantic.Field(0, alias="price")
"""


def test_old_and_new_code_call_each_other_after_a_move_and_a_rename(tmp_path):
    def release(home, line, names):
        arguments = f"Line({names[0]}=1, {names[1]}=2), Shipped(3)"
        call = f"client.lookup(Cart, 1).double, {arguments}"
        sources = {home: MODELS.format(line=line), "app": SHOP.format(home=home, names=names)}
        return write(tmp_path / home, **sources, client=client("from app import *", call))

    old, new = release("old", OLD, ["qty", "price"]), release("new", NEW, ["quantity", "price"])
    assert exchange(old, new) == ["builtins: (Line(quantity=2, cost=4), Shipped(n=3))"]
    assert exchange(new, old) == ["builtins: (Line(qty=2, price=4), Shipped(n=3))"]


def test_a_script_has_the_same_classes_whether_it_is_run_or_imported(tmp_path):
    calls = client("", "client.lookup(Box, 1).show, Status.OPEN")
    script = f"if __name__ == '__main__':{textwrap.indent(calls, '    ')}"
    write(tmp_path, app=f"{STATUS}ek.register(Status){BOX}{script}")
    assert exchange(tmp_path, tmp_path, "app.py") == ["builtins: 'app: <Status.OPEN: 1>'"]
