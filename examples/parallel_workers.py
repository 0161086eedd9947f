"""Count primes on several cores: forked workers compute, and a grain keeps their results.

    python examples/parallel_workers.py 5000000 --workers 4

Stop it in any way, even with kill -9: the workers end with it, and the next run does only the
blocks that are left.
"""

import math

import click
import trio

import einkorn as ek

BLOCK = 50_000


@ek.grain
class Survey:
    primes_in: dict[int, int] = {}  # by the block's first number

    async def record(self, start: int, primes: int) -> None:
        self.primes_in[start] = primes

    async def results(self) -> dict[int, int]:
        return self.primes_in


def is_prime(n: int) -> bool:
    return n > 1 and all(n % divisor for divisor in range(2, math.isqrt(n) + 1))


async def count_primes(store: str, below: int, workers: int) -> None:
    async def work(fork: ek.forks.Fork) -> None:
        # The closure sees `blocks`, but the system stays with the parent: a worker is a client.
        async with ek.connect(store) as client:
            for start in blocks[fork.index :: workers]:
                primes = sum(map(is_prime, range(start, min(start + BLOCK, below))))
                await client.lookup(Survey, str(below)).record(start, primes)

    async with ek.open_system(store) as system:
        survey = system.lookup(Survey, str(below))
        done = await survey.results()
        blocks = [start for start in range(0, below, BLOCK) if start not in done]
        click.echo(f"Blocks to do: {len(blocks)}; done before: {len(done)}")
        if blocks:
            await see_through(ek.forks.multiple(min(workers, len(blocks)), work))
        click.echo(f"Primes below {below:,}: {sum((await survey.results()).values()):,}")


async def see_through(pool: ek.forks.Pool) -> None:
    try:
        for worker in pool:
            # `pool.wait_all()` would block the loop that has to answer the workers.
            if (exit := await ek.wait(worker)) != ek.Exited(0):
                raise click.ClickException(f"a worker ended with {exit}; run again to go on")
    finally:
        pool.kill_all()


@click.command(context_settings={"show_default": True})
@click.argument("below", default=1_000_000, type=click.IntRange(min=0))
@click.option("--workers", default=4, type=click.IntRange(min=1), help="How many processes.")
@click.option("--store", default="parallel-workers-data", help="The folder for the results.")
def main(below: int, workers: int, store: str) -> None:
    """Count the primes below BELOW."""
    try:
        trio.run(count_primes, store, below, workers)
    except* ek.EinkornError as errors:
        raise click.ClickException(str(errors.exceptions[0])) from None
    except* KeyboardInterrupt:
        raise click.ClickException("interrupted; run again to go on") from None


if __name__ == "__main__":
    main()
