"""Exact multi-trait BLUP and REML, streamed from a data lake.

The names in `__all__` are the public interface. Every submodule is internal and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from canonblup.io.errors import CanonblupError, InputError, NotConvergedError
from canonblup.job.version import VERSION

if TYPE_CHECKING:
    from canonblup.commands.check.findings import Findings, check
    from canonblup.commands.estimation.reml import Estimation, reml
    from canonblup.commands.evaluation.run import Evaluation, run
    from canonblup.commands.explanation import Explanation, explain
    from canonblup.commands.importing import import_blupf90
    from canonblup.commands.prediction import Prediction, predict
    from canonblup.commands.simulation.command import simulate
    from canonblup.commands.validation.validate import Validation, validate
    from canonblup.io.blupf90.conversion import Conversion

__version__ = VERSION
__all__ = [
    "CanonblupError",
    "Conversion",
    "Estimation",
    "Evaluation",
    "Explanation",
    "Findings",
    "InputError",
    "NotConvergedError",
    "Prediction",
    "Validation",
    "check",
    "explain",
    "import_blupf90",
    "predict",
    "reml",
    "run",
    "simulate",
    "validate",
]

# Loaded on first use, so that --help is instant.
_MODULES = {
    "Conversion": "io.blupf90.conversion",
    "Estimation": "commands.estimation.reml",
    "Evaluation": "commands.evaluation.run",
    "Explanation": "commands.explanation",
    "Findings": "commands.check.findings",
    "Prediction": "commands.prediction",
    "Validation": "commands.validation.validate",
    "check": "commands.check.findings",
    "explain": "commands.explanation",
    "import_blupf90": "commands.importing",
    "predict": "commands.prediction",
    "reml": "commands.estimation.reml",
    "run": "commands.evaluation.run",
    "simulate": "commands.simulation.command",
    "validate": "commands.validation.validate",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'canonblup' has no attribute {name!r}")
    return getattr(import_module(f"canonblup.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
