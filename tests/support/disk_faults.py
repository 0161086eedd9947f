"""A slow or broken disk for a child process, switched while it runs. Needs Linux and `cc`.

    faults = DiskFaults.build(tmp_path / "faults")
    child = subprocess.Popen([...], env=faults.env)
    faults.hold_syncs()
    ...                        # make the child commit
    faults.wait_until_held()
    faults.clear()

The child can work the switches too, through `DiskFaults.inherited()`.

An LMDB commit has two syncs: `fdatasync` for its pages, then a synchronous write of its meta page.
"""

import os
import subprocess
import time
from pathlib import Path

SOURCE = Path(__file__).with_suffix(".c")
SWITCHES = ("delay", "fail_syncs", "fail_last_sync", "full", "hold")


class DiskFaults:
    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder).absolute()
        self._library = self.folder / "disk_faults.so"

    @classmethod
    def build(cls, folder: str | os.PathLike[str]) -> "DiskFaults":
        """Compile the shim into a folder, which also holds the switches. All are off."""
        faults = cls(folder)
        faults.folder.mkdir(parents=True, exist_ok=True)
        command = ["cc", "-shared", "-fPIC", "-o", str(faults._library), str(SOURCE), "-ldl"]
        subprocess.run(command, check=True)
        faults.clear()
        return faults

    @classmethod
    def inherited(cls) -> "DiskFaults":
        """In a child: the faults that it runs under."""
        return cls(os.environ["DISK_FAULTS"])

    @property
    def env(self) -> dict[str, str]:
        """The whole environment for a child process."""
        return {**os.environ, "LD_PRELOAD": str(self._library), "DISK_FAULTS": str(self.folder)}

    def delay_syncs(self, milliseconds: float) -> None:
        """Make every sync slower by this much."""
        draft = self.folder / "delay.new"
        draft.write_text(str(round(milliseconds * 1000)))
        draft.replace(self.folder / "delay")

    def hold_syncs(self) -> None:
        """Make every sync wait, until `release_syncs`."""
        self._switch("hold", True)

    def release_syncs(self) -> None:
        self._switch("hold", False)
        self.step()  # a child that was killed leaves its sign behind

    def step(self) -> None:
        """Let the syncs that are being held go on, and hold the next."""
        for sign in list(self.folder.glob("held.*")):
            sign.unlink(missing_ok=True)

    @property
    def is_holding(self) -> bool:
        """Whether a sync is being held now."""
        return any(self.folder.glob("held.*"))

    def wait_until_held(self, timeout: float = 60) -> None:
        """Block until a sync is being held."""
        deadline = time.monotonic() + timeout
        while not self.is_holding:
            if time.monotonic() > deadline:
                raise TimeoutError("no sync was attempted")
            time.sleep(0.002)

    def fail_syncs(self, on: bool = True) -> None:
        """Fail every sync with EIO. A commit stops at its first, and raises `StoreError`."""
        self._switch("fail_syncs", on)

    def fail_last_sync(self, on: bool = True) -> None:
        """Fail only a commit's second sync with EIO, so that it raises `OutcomeUnknown`."""
        self._switch("fail_last_sync", on)

    def fill_disk(self, on: bool = True) -> None:
        """Fail every write to a store's data file with ENOSPC."""
        self._switch("full", on)

    def clear(self) -> None:
        """Turn everything off, and release what is held."""
        for name in SWITCHES:
            self._switch(name, False)
        self.step()

    def _switch(self, name: str, on: bool) -> None:
        if on:
            (self.folder / name).touch()
        else:
            (self.folder / name).unlink(missing_ok=True)
