"""PYTHONPATH=tests/support python -m kept interface | stores | frames"""

import click

from . import KEPT, frames_2, interface, stores_1


@click.group(help=__doc__)
def main():
    pass


def new_folder(name):
    try:
        (KEPT / name).mkdir()
    except FileExistsError:
        raise click.ClickException(f"{KEPT / name} exists, and is never written again") from None
    return KEPT / name


@main.command("interface")
def write_interface():
    """List the public interface as it is now."""
    (KEPT / "interface.txt").write_text(interface.listing(), "utf-8")


@main.command("stores")
def write_stores():
    """Write a store of each kind in the present format."""
    stores_1.write(new_folder("stores-1"))


@main.command("frames")
def write_frames():
    """Record conversations in the present version of the protocol."""
    frames_2.write(new_folder("frames-2"))


main(prog_name="python -m kept")
