"""The command where its output is not UTF-8, as in a pipe on Windows."""

import io
import sys

import pytest
import typer.main

from sbios_app.cli import main
from sbios_app.cli.commands import app


def run(monkeypatch, encoding, *arguments):
    """Return the exit status and all that was printed."""
    stream = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    for name in ("stdout", "stderr"):
        monkeypatch.setattr(sys, name, stream)
    monkeypatch.setattr(sys, "argv", ["sbios", *arguments])
    with pytest.raises(SystemExit) as stopped:
        main()
    return stopped.value.code, stream.buffer.getvalue().decode(encoding)


def test_every_commands_help_prints_in_cp1252(monkeypatch):
    for command in typer.main.get_command(app).commands:
        status, text = run(monkeypatch, "cp1252", command, "--help")
        assert status == 0 and f"sbios {command}" in text


@pytest.mark.parametrize(
    ("encoding", "shown"), [("cp1252", "beta<=Â?"), ("cp932", "β<=?年"), ("ascii", "beta<=??"), ("utf-8", "β≤Â年")]
)
def test_an_error_spells_out_what_the_encoding_lacks(monkeypatch, tmp_path, encoding, shown):
    monkeypatch.chdir(tmp_path)
    for arguments in (["report", "β≤Â年"], ["β≤Â年"]):  # our own error, and one of the parser's
        status, text = run(monkeypatch, encoding, *arguments)
        assert status == 2 and shown in text
