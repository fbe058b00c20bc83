"""The entry point, and errors as one line."""

import io
import os
import sys
from collections.abc import Sequence

from jaxmfgp._cli.arguments import build_parser
from jaxmfgp._errors import requires


def main(argv: Sequence[str] | None = None) -> int:
    arguments = vars(build_parser().parse_args(argv))
    try:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")  # not a code page
        if (command := arguments.pop("command")) == "campaign":
            from jaxmfgp._cli import campaign

            with requires("cli"):
                campaign.execute(**arguments)
        else:
            with requires("tables"):
                from jaxmfgp._cli import commands

            commands.execute(command, arguments)
        sys.stdout.flush()
    except KeyboardInterrupt:
        print("jaxmfgp: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:  # the reader, such as `head`, has all it wants
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, OSError, ImportError, RuntimeError, MemoryError) as error:
        message = str(error) or type(error).__name__
        if isinstance(error, OSError) and error.filename:
            message = f"{error.filename}: {error.strerror}; check the path."
        print(f"jaxmfgp: error: {' '.join(message.split())}", file=sys.stderr)
        return 1
    return 0
