"""A bank whose money adds up, whenever the process is killed.

    python examples/bank.py deposit alice 100
    python examples/bank.py transfer alice bob 30 --key rent-may
    python examples/bank.py balances

A transfer is one turn of the payer: the debit and the message to the payee commit together.
"""

from collections.abc import Awaitable, Callable
from pathlib import Path

import click
import trio

import einkorn as ek


class Declined(ek.Refusal):
    """An answer, not a crash: the turn is rolled back and the caller is told why."""


def check_amount(amount: int) -> None:
    if amount <= 0:
        raise Declined(f"an amount must be more than zero, not {amount}")


@ek.grain
class Account:
    balance: int = 0

    async def deposit(self, amount: int) -> int:
        check_amount(amount)
        self.balance += amount
        return self.balance

    async def transfer(self, to: str, amount: int) -> int:
        check_amount(amount)  # here, since a refusal by the payee would not undo the debit
        if amount > self.balance:
            raise Declined(f"{ek.context().name} has only {self.balance}")
        self.balance -= amount
        await ek.tell(ek.lookup(Account, to).deposit, amount)
        return self.balance

    async def read(self) -> int:
        return self.balance


def run(store: Path, errand: Callable[[ek.System], Awaitable[object]]) -> None:
    async def host() -> None:
        async with ek.open_system(store, classes=[Account]) as system:
            while system.statistics().backlog:
                await trio.sleep(0.01)  # transfers that a killed run left on their way
            click.echo(await errand(system))

    try:
        trio.run(host)
    except (Declined, ek.EinkornError, ValueError) as error:
        raise click.ClickException(str(error)) from None


@click.group()
@click.option("--store", default="bank-data", type=Path, show_default=True)
@click.pass_context
def main(context: click.Context, store: Path) -> None:
    """Keep accounts in a folder."""
    context.obj = store


@main.command()
@click.argument("account")
@click.argument("amount", type=int)
@click.pass_obj
def deposit(store: Path, account: str, amount: int) -> None:
    """Pay in, and print the new balance."""
    run(store, lambda system: system.lookup(Account, account).deposit(amount))


@main.command()
@click.argument("payer")
@click.argument("payee")
@click.argument("amount", type=int)
@click.option("--key", help="With a key, running the same transfer again pays nothing more.")
@click.pass_obj
def transfer(store: Path, payer: str, payee: str, amount: int, key: str | None) -> None:
    """Move money, and print what the payer has left."""

    async def pay(system: ek.System) -> int:
        system.lookup(Account, payee)  # refuses a name that no account can have
        account = ek.options(system.lookup(Account, payer), idempotency_key=key)
        return await account.transfer(payee, amount)

    run(store, pay)


@main.command()
@click.pass_obj
def balances(store: Path) -> None:
    """Print every balance, and their total."""

    async def report(system: ek.System) -> str:
        found = [(k, await system.lookup(Account, k).read()) async for k in system.keys(Account)]
        found.append(("(total)", sum(balance for _, balance in found)))
        return "\n".join(f"{balance:>10}  {name}" for name, balance in found)

    run(store, report)


if __name__ == "__main__":
    main()
