"""`einkorn call`: one ask from the shell."""

import re
import shlex
from functools import partial

import click

from einkorn._core.codec import Codec, Limits

from ._command import Problem, common_options, examples, on_trio
from ._keys import grain_arguments, parse_key
from ._operator import node_options, operating
from ._output import console, print_json
from ._values import show_value

_NEGATIVE = re.compile(r"-\.?\d")
_SHIELD = "\0"  # no argument of a process can hold it


class _Call(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """A negative number is no option."""
        takes_value = {
            name
            for option in self.params
            if isinstance(option, click.Option) and not option.is_flag
            for name in option.opts
        }
        shielded = [
            _SHIELD + word if _NEGATIVE.match(word) and before not in takes_value else word
            for before, word in zip(["", *args], args, strict=False)
        ]
        return super().parse_args(ctx, shielded)


@click.command(
    cls=_Call,
    epilog=examples(
        "einkorn call Account alice deposit 5",
        "einkorn call Account alice transfer to=bob amount=2 --idempotency-key t1",
        """einkorn call Cart 7 --id add '{"item": "tea", "count": 2}' --json""",
    ),
)
@grain_arguments
@click.argument("method")
@click.argument("words", nargs=-1, metavar="[ARG]...")
@click.option("--idempotency-key", metavar="TEXT", help="A repeat gets the first answer.")
@node_options
@common_options
@on_trio
async def call(
    type: str,
    key: str,
    is_id: bool,
    method: str,
    words: tuple[str, ...],
    idempotency_key: str | None,
    timeout: float,
    tls: str | None,
    store: str,
    as_json: bool,
) -> None:
    """Ask a grain on the running node, and print its answer.

    Each ARG is a value or NAME=VALUE, and is read as the method's annotation says. Lists, dicts and
    classes are written as JSON.
    """
    type, key, method, *rest = (word.removeprefix(_SHIELD) for word in (type, key, method, *words))
    grain = parse_key(key, is_id)
    async with operating(store, timeout, tls) as operator:
        ask = partial(
            operator.ask_node,
            "so nothing can answer; start one with `einkorn run APP`",
            "call_grain",
            type=type,
            key=grain,
            method=method,
            words=rest,
            idempotency_key=idempotency_key,
            timeout=timeout,
        )
        outcome, answer = await ask()
        if outcome == "unknown" and await operator.find_hosts(type):
            outcome, answer = await ask()
    if outcome != "returned":
        raise _problem(outcome, answer, type, f"{type}/{grain}.{method}")
    result = Codec(Limits.widest()).describe(answer)
    if as_json:
        print_json(result)
    else:
        print(show_value(result, console().width))


def _problem(outcome: str, text: str, type: str, label: str) -> Problem:
    if outcome in ("unknown", "misused"):
        return Problem(text, 2 if outcome == "misused" else 1)
    advice = f"; see `einkorn tombstones list --class {shlex.quote(type)}`"
    return Problem(f"{label} {outcome} with {text}{advice if outcome == 'crashed' else ''}")
