"""Compile a kernel once on a machine, and keep it on disk."""

from __future__ import annotations

import ctypes
import hashlib
import logging
import os
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import pytensor
from llvmlite import binding, ir

from pymc_lmeasure._native.loops import NAME

_LOCK = threading.Lock()
_loaded: dict[str, tuple[Callable[[int], None], Any]] = {}


def function_for(description: str, write: Callable[[], ir.Module]) -> Callable[[int], None]:
    """It takes one address, and releases the GIL. ``description`` decides what is written."""
    key = hashlib.sha256((_toolchain() + description).encode()).hexdigest()[:32]
    with _LOCK:
        if key not in _loaded:
            path = folder() / f"{key}.kernel"
            if (code := _read(path)) is None:
                announce_compiling()
                _write(path, code := _machine().emit_object(binding.parse_assembly(str(write()))))
            engine = binding.create_mcjit_compiler(binding.parse_assembly(""), _machine())
            engine.add_object_file(binding.ObjectFileRef.from_data(code))
            engine.finalize_object()
            address = engine.get_function_address(NAME)
            _loaded[key] = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(address), engine
        return _loaded[key][0]


def folder() -> Path:
    return Path(numba.config.CACHE_DIR or pytensor.config.base_compiledir) / "pymc_lmeasure"


@cache
def announce_compiling() -> None:
    """Under PyMC's logger, so that it is shown or silenced with the sampler's messages."""
    logging.getLogger("pymc.lmeasure").info(
        "pymc-lmeasure is compiling. This takes some seconds, and is kept for next time."
    )


def _read(path: Path) -> bytes | None:
    """None if the file is absent or damaged."""
    with suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            return stored[32:]
    return None


def _write(path: Path, code: bytes) -> None:
    with suppress(OSError):  # then each process compiles for itself
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(hashlib.sha256(code).digest() + code)
        os.replace(file.name, path)


@cache
def _processor() -> tuple[str, str]:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    features = ""
    with suppress(RuntimeError):  # not every system tells
        features = binding.get_host_cpu_features().flatten()
    return binding.get_host_cpu_name(), features


def _machine() -> binding.TargetMachine:
    """A new one each time, since an engine owns the one that it is given."""
    processor = _processor()
    target = binding.Target.from_triple(binding.get_process_triple())
    reloc = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(*processor, reloc=reloc, jit=True)


@cache
def _toolchain() -> str:
    sources = b"".join(x.read_bytes() for x in sorted(Path(__file__).parent.glob("*.py")))
    system = binding.get_process_triple(), *_processor()
    return " ".join([hashlib.sha256(sources).hexdigest(), llvmlite.__version__, *system])
