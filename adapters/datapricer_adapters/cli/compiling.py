"""`datapricer compile`."""

import click

from datapricer.compiling import compile_ahead

from .printing import show


@click.command("compile", short_help="Compile everything ahead, as for an image.")
def compile_everything() -> None:
    """Compile all of the engine for this machine, so that no later command waits for the compiler.

    It takes a minute or two. The code is kept in NUMBA_CACHE_DIR if that is set, and otherwise beside the
    package or in the user's cache directory. Whoever runs the engine must be able to write there too.
    """
    compile_ahead()
    show("Everything is compiled.")
