"""The compiled parts of the build; everything declarative is in pyproject.toml."""

from pathlib import Path

from setuptools import setup

setup(cffi_modules=[f"{script}:ffibuilder" for script in sorted(Path("bestqosd").rglob("ffi_build.py"))])
