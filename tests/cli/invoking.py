from typer.testing import CliRunner

from sbios_app.cli.commands import app


def invoke(*arguments):
    """The `sbios` command in this process, which is quicker than a new one."""
    done = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout
