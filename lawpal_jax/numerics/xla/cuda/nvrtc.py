"""Compile CUDA C++ to PTX by NVRTC, which is installed with JAX's CUDA packages."""

import ctypes
import re
from contextlib import suppress
from functools import cache, lru_cache

# The oldest card that CUDA 13 takes. The driver compiles the PTX again for the card at hand.
_OPTIONS = (b"--gpu-architecture=compute_75", b"--std=c++17", b"--disable-warnings")


@cache
def _library() -> ctypes.CDLL:
    for version in (13, 12):  # JAX's plugin has loaded it, so its name is enough.
        with suppress(OSError):
            return ctypes.CDLL(f"libnvrtc.so.{version}")
    raise OSError("NVRTC is missing. Install jax[cuda13], or the package nvidia-cuda-nvrtc.")


def _read_output(program: ctypes.c_void_p, what: str) -> str:
    """Read a compiled program's "PTX" or "ProgramLog" from NVRTC."""
    size = ctypes.c_size_t()
    getattr(_library(), f"nvrtcGet{what}Size")(program, ctypes.byref(size))
    buffer = ctypes.create_string_buffer(size.value)
    getattr(_library(), f"nvrtcGet{what}")(program, buffer)
    return buffer.value.decode()


@lru_cache(maxsize=32)
def compile_to_ptx(source: str) -> str:
    """Compile CUDA C++ to PTX, the assembly language that the driver takes."""
    nvrtc, program = _library(), ctypes.c_void_p()
    nvrtc.nvrtcCreateProgram(ctypes.byref(program), source.encode(), b"lawpal.cu", 0, None, None)
    try:
        options = (ctypes.c_char_p * len(_OPTIONS))(*_OPTIONS)
        if nvrtc.nvrtcCompileProgram(program, len(options), options):
            raise RuntimeError(f"NVRTC failed: {_read_output(program, 'ProgramLog')}")
        # A driver refuses PTX that names a later version than its own. This has only arithmetic,
        # so it can name the first version of CUDA 12.
        return re.sub(r"(?m)^\.version .*", ".version 8.0", _read_output(program, "PTX"), count=1)
    finally:
        nvrtc.nvrtcDestroyProgram(ctypes.byref(program))
