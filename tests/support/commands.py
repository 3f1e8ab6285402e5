"""Both command lines, run in this process."""

import json

import pyhf.cli
from click.testing import CliRunner

import pyhf_response
from pyhf_response.cli import main


def _invoke(command, arguments, stdin):
    return CliRunner().invoke(command, list(map(str, arguments)), stdin, catch_exceptions=False)


def stock(*arguments, stdin=None):
    pyhf_response.register()
    return _invoke(pyhf.cli.cli, arguments, stdin)


def own(*arguments, stdin=None):
    return _invoke(main, arguments, stdin)


def output(result):
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def refusal(result):
    """The message of a command that ended as bad input must."""
    assert result.exit_code != 0
    assert not result.stdout
    assert "Error: " in result.stderr
    return result.stderr


def write(path, document):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(document))
    return path
