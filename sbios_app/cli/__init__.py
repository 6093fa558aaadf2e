"""The `sbios` command. Heavy modules are imported inside each command, so that --help is instant."""

import os
import sys

from sbios_engine.errors import InputError, RunError, SbiosError

_BAD_PATHS = (FileNotFoundError, FileExistsError, NotADirectoryError, IsADirectoryError, PermissionError)


def main() -> None:
    """Exit status: 2 for bad input, 1 for a run that failed, 128 + the signal's number if it was stopped."""
    # SBIOS spreads work over its own threads; BLAS's idle ones would only spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from sbios_app.cli.commands import app
    from sbios_app.cli.terminal import say, spell_out_unencodable

    spell_out_unencodable()
    try:
        app(prog_name="sbios")
    except SbiosError as error:
        say(f"Error: {error}", error=True)
        sys.exit(2 if isinstance(error, InputError) and not isinstance(error, RunError) else 1)
    except OSError as error:
        say(f"Error: can't use {error.filename or 'a file'}: {error.strerror or error}.", error=True)
        sys.exit(2 if isinstance(error, _BAD_PATHS) else 1)
