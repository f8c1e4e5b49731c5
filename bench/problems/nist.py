"""NIST's Statistical Reference Datasets for nonlinear regression, as plain sums of squares."""

import codecs
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.numpy import arctan, cos, exp, pi, sin

from bench.harness.interface import Problem

Model = Callable[..., jax.Array]  # Takes the parameters b, then the predictors.


def _rational(b: jax.Array, x: jax.Array) -> jax.Array:
    degree = b.size // 2
    numerator = sum(b[k] * x**k for k in range(degree + 1))
    return numerator / (1 + sum(b[degree + k] * x**k for k in range(1, degree + 1)))


def _peaks(b: jax.Array, x: jax.Array) -> jax.Array:
    peaks = sum(b[k] * exp(-((x - b[k + 1]) ** 2) / b[k + 2] ** 2) for k in (2, 5))
    return b[0] * exp(-b[1] * x) + peaks


def _cycles(b: jax.Array, x: jax.Array) -> jax.Array:
    angles = {1: 2 * pi * x / 12, 4: 2 * pi * x / b[3], 7: 2 * pi * x / b[6]}
    return b[0] + sum(b[k] * cos(angle) + b[k + 1] * sin(angle) for k, angle in angles.items())


_FAMILIES: dict[str, Model] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut1 Chwirut2": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _cycles,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1 Gauss2 Gauss3": _peaks,
    "Hahn1 Kirby2 Thurber": _rational,
    "Lanczos1 Lanczos2 Lanczos3": lambda b, x: sum(b[k] * exp(-b[k + 1] * x) for k in (0, 2, 4)),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x1, x2: b[0] - b[1] * x1 * exp(-b[2] * x2),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
}
MODELS = {name: model for names, model in _FAMILIES.items() for name in names.split()}


class Dataset(NamedTuple):
    """One file."""

    name: str
    starts: np.ndarray  # Two rows.
    certified: np.ndarray
    certified_sum: float
    response: np.ndarray  # What the model fits: y, or log y for Nelson.
    predictors: np.ndarray  # A row for each.
    deviations: np.ndarray  # The certified standard deviations.

    def residuals(self, b: jax.Array) -> jax.Array:
        return self.response - MODELS[self.name](b, *self.predictors)

    def sum_of_squares(self, b: jax.Array) -> jax.Array:
        return jnp.sum(self.residuals(b) ** 2)


def _decode(raw: bytes) -> str:
    """Text by its byte-order mark. Whatever we read is ASCII, so a code page does not matter."""
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return "\n".join(raw.decode("utf-16" if wide else "utf-8-sig", errors="replace").splitlines())


def _numbers(line: str, count: int) -> list[float]:
    try:
        values = [float(word) for word in line.split()]
    except ValueError:
        values = []
    if len(values) != count:
        raise ValueError(f"expected {count} numbers such as 1.5E0, but found {line.strip()!r}")
    return values


def _parse(text: str) -> Dataset:
    def field(label: str) -> str:
        if match := re.search(rf"{label}:[^\S\n]*(\S+)", text):
            return match[1]
        raise ValueError(f"no {label!r} line; is this one of NIST's .dat files?")

    if (name := field("Dataset Name")) not in MODELS:
        raise ValueError(f"unknown dataset {name!r}")
    table = np.array([_numbers(row, 4) for row in re.findall(r"(?m)^\s*b\d+\s*=(.*)$", text)])
    header = re.search(r"(?m)^\s*Data:\s+(y\s+x.*)$", text)
    if header is None or not table.size:
        raise ValueError("the table of parameters or of data is missing")
    rows = [row for row in text[header.end() :].replace("\x1a", "").splitlines() if row.strip()]
    if len(rows) != (count := int(field("Number of Observations"))):
        raise ValueError(f"expected {count} observations, but found {len(rows)} rows")
    y, *predictors = np.array([_numbers(row, len(header[1].split())) for row in rows]).T
    total = _numbers(field("Residual Sum of Squares"), 1)[0]
    response = np.log(y) if name == "Nelson" else y
    return Dataset(name, table.T[:2], table.T[2], total, response, np.array(predictors), table.T[3])


def read(path: Path) -> Dataset:
    """Read a file, and check that its certified parameters give its certified sum of squares."""
    try:
        dataset = _parse(_decode(path.read_bytes()))
        with jax.enable_x64():
            total = float(jax.jit(dataset.sum_of_squares)(dataset.certified))
        # Lanczos1 fits exactly, so its sum shows the rounding of the certified parameters.
        if not np.isclose(total, dataset.certified_sum, rtol=1e-8, atol=1e-19):
            raise ValueError(
                f"the certified parameters give a sum of squares of {total:.10e}, "
                f"not the certified {dataset.certified_sum:.10e}; has the file been edited?"
            )
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return dataset


def read_folder(folder: Path) -> dict[str, Dataset]:
    """Every .dat file in a folder, by the name of its dataset."""
    paths = sorted(folder.glob("[!.]*.[dD][aA][tT]"))
    if not paths:
        raise ValueError(f"{folder} holds no .dat files, such as NIST's Misra1a.dat")
    return {dataset.name: dataset for dataset in map(read, paths)}


_objectives: dict[str, Callable[[jax.Array], jax.Array]] = {}


def load(datasets: dict[str, Dataset], name: str) -> Problem:
    """The problem "DATASET-1" or "DATASET-2". Both share one function, so it compiles once."""
    dataset, start = name.split("-")
    fun = _objectives.setdefault(dataset, datasets[dataset].sum_of_squares)
    return Problem(fun, jnp.asarray(datasets[dataset].starts[int(start) - 1]))
