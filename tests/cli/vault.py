"""An app that holds secrets, and whose methods take the scalars of libraries."""

import re
from collections import Counter, OrderedDict, defaultdict
from fractions import Fraction
from ipaddress import IPv4Network
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pydantic

import einkorn as ek

OBJECTION = pydantic.SecretStr("made-up-objection")


class Label(str):
    pass


class Number(int):
    pass


class WrongWord(ek.Refusal):
    pass


@ek.grain
class Keeper:
    async def hint(self) -> pydantic.SecretBytes:
        return pydantic.SecretBytes(b"made-up-hint")

    async def object(self) -> None:
        raise WrongWord(OBJECTION)


@ek.grain
@ek.observe(state="full", current_message="full")
class Vault:
    word: pydantic.SecretStr | None = None

    async def lock(self, word: pydantic.SecretStr) -> pydantic.SecretStr:
        self.word = word
        return word

    async def open(self, word: pydantic.SecretStr) -> None:
        keeper = ek.lookup(Keeper, "only")
        hint = await keeper.hint()
        try:
            await keeper.object()
        except WrongWord:
            if word == self.word:
                raise KeyError(f"stuck with {word} and {hint}") from None

    async def take(
        self,
        path: Path = ...,
        steps: range = ...,
        data: bytearray = ...,
        wave: complex = ...,
        shares: list[Fraction] = ...,
        network: IPv4Network = ...,
        address: pydantic.IPvAnyAddress = ...,
        zone: ZoneInfo = ...,
        pattern: re.Pattern[str] = ...,
        url: pydantic.HttpUrl = ...,
        pin: pydantic.Secret[int] = ...,
        size: pydantic.ByteSize = ...,
        weight: np.float32 = ...,
        flag: np.bool_ = ...,
        label: Label = ...,
        number: Number = ...,
        votes: Counter[str] = ...,
        recent: OrderedDict[int, Path] = ...,
        groups: defaultdict[str, list[int]] = ...,
    ) -> str:
        [value] = [v for name, v in locals().items() if name != "self" and v is not ...]
        return f"{type(value).__name__} {value}"
