"""The `leadline` command."""

import gc
import sys


def __getattr__(name: str) -> object:
    """The commands are imported late, so that `main` can catch Ctrl-C meanwhile."""
    if name != "app":
        raise AttributeError(name)
    from leadline.cli.commands import app

    return app


def main() -> None:
    """Exit 2 for a mistake of the user's, 1 for a run that failed, and 130 for Ctrl-C."""
    gc.disable()  # imports make no garbage
    try:
        from leadline.cli.commands import run

        gc.freeze()  # the collector otherwise walks all imported modules again and again
        gc.set_threshold(50_000)
        gc.enable()
        run()
    except KeyboardInterrupt:
        sys.exit(130)
    except (ImportError, RuntimeError) as error:  # an extension module that is interrupted as it loads raises these
        if not isinstance(error.__cause__ or error.__context__, KeyboardInterrupt):
            raise
        sys.exit(130)
    finally:
        gc.freeze()  # nor need it at exit
