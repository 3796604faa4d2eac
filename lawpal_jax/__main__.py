"""The process that runs the ``lawpal`` command."""

import gc
import os

from lawpal_jax.cli.interrupts import ending_on_interrupt


def main() -> None:
    # The cores go to chains and compilers, with which BLAS's idle threads would compete.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports and tracing make many objects that last. Collecting among them costs a second.
    gc.set_threshold(200_000, 20, 20)
    with ending_on_interrupt():
        from lawpal_jax.cli.main import app

        try:
            app(prog_name="lawpal")
        finally:
            gc.freeze()


if __name__ == "__main__":
    main()
