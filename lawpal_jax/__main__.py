"""The entry point of the ``lawpal`` command. The commands themselves are in ``cli``."""

import gc
import os

from lawpal_jax.cli.interrupts import ending_on_interrupt


def main() -> None:
    """Set up the process for a short run, and then run the command line."""
    # The cores go to chains and compilers, with which BLAS's idle threads would compete.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports and tracing make many long-lived objects, and garbage collection among them costs a
    # second.
    gc.set_threshold(200_000, 20, 20)
    with ending_on_interrupt():
        from lawpal_jax.cli.main import app

        try:
            app(prog_name="lawpal")
        finally:
            # Spare the collector its last pass over those objects, at exit.
            gc.freeze()


if __name__ == "__main__":
    main()
