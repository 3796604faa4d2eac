"""Ctrl-C ends a command at any point, with its checkpoint saved and no file half-written."""

import os
import signal
import subprocess
import sys

import pytest

from lawpal_jax.storage.archive import read_archive

pytestmark = pytest.mark.skipif(os.name != "posix", reason="It sends a signal to one process.")
# Like a compilation, this hash runs without Python's lock and is deaf to signals. It would take
# many minutes, so a command that ends at all did not wait for it.
OPENING = """
import hashlib, signal, sys, threading, time, types, typer
from pathlib import Path

signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job inherits none.

def deaf():
    threading.Timer(0.3, print, ["busy"], {"flush": True}).start()
    hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1)

app = typer.Typer()
sys.modules["lawpal_jax.cli.main"] = types.SimpleNamespace(app=app)

@app.command()
def work():
"""
ENDING = "\nfrom lawpal_jax.__main__ import main\nmain()"


def interrupt(body, folder):
    command = [sys.executable, "-c", OPENING + body + ENDING]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline() == "busy\n"
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 130
        finally:
            process.kill()


@pytest.mark.parametrize(
    "body",
    [
        "    deaf()",
        """
    from concurrent.futures import ThreadPoolExecutor
    with ThreadPoolExecutor() as pool:
        pool.submit(deaf).result()
        """,
    ],
    ids=["main thread", "pool"],
)
def test_a_command_does_not_wait_for_native_code(body, tmp_path):
    interrupt(body, tmp_path)


def test_a_file_that_was_begun_is_finished(tmp_path):
    body = """
    from lawpal_jax.storage.atomic import staged
    def write():
        with staged(Path("slow.txt")) as file:
            file.write_text("half")
            print("busy", flush=True)
            time.sleep(2)
            file.write_text("whole")
    threading.Thread(target=write).start()
    time.sleep(600)
    """
    interrupt(body, tmp_path)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"slow.txt": "whole"}


@pytest.mark.slow
def test_the_finished_rounds_are_saved_while_a_thread_is_busy(tmp_path):
    body = """
    from lawpal_jax.numerics.parallel import run_concurrently
    from lawpal_jax.numerics.xla.cache.identity import Identity
    from lawpal_jax.storage.checkpoints import Checkpoint, in_rounds
    def advance(state, index):
        if index == 3:
            run_concurrently(deaf)
        return {"rounds": index + 1}, index + 1
    kept = Checkpoint(Path("checkpoint.nc"), lambda: Identity("", True), bool)
    in_rounds("Rounds", 5, advance, {}, kept, False)
    """
    interrupt(body, tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["checkpoint.nc"]
    stored = read_archive(tmp_path / "checkpoint.nc", "lawpal-jax checkpoint")
    assert (stored["done"], stored["state"]) == (3, {"rounds": 3})
