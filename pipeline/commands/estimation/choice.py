"""Which method estimates the components, and running it."""

from math import isnan
from typing import NamedTuple

from threadpoolctl import threadpool_limits

from canonblup.commands.estimation import ai, monte_carlo, tridiagonal
from canonblup.commands.estimation.budget import WITHOUT_FACTOR
from canonblup.commands.estimation.liabilities import is_converted, refuse_unfit
from canonblup.commands.estimation.options import MAX_ITERATIONS, SEED, Choice, Method
from canonblup.io.errors import InputError, NotConvergedError
from canonblup.io.model.file import ModelFile
from canonblup.job.combinations import CURVES, GENOTYPES, features
from canonblup.job.job import Job, log
from canonblup.job.memory import release_freed
from canonblup.solvers.reml.fit import Fit
from canonblup.stages.prepare.data import Data

_THREADED_FROM = 1.0  # seconds; in less work, BLAS threads only wait for each other
_PATIENCE = 1800.0  # seconds, and three times the cost of sampling, that an exact fit may take


class Chosen(NamedTuple):
    method: Method
    reason: str
    problem: ai.Problem | None = None


def check_reach(model: ModelFile, data: Data | None, choice: Choice) -> None:
    refuse_unfit(model, choice)
    if is_converted(model):
        return  # the linear model is checked in its turn
    if choice.method == "tridiagonal" and (obstacle := tridiagonal.obstacle(model, data)):
        raise InputError(f"{model.name}: {obstacle}")


def estimate(job: Job, data: Data, choice: Choice) -> tuple[Method, str, Fit]:
    """Also returns why the method was taken."""
    with job.stage("analyse"), threadpool_limits(1):
        check_reach(job.model, data, choice)
        method, reason, problem = _choose(job, data, choice)
        release_freed()
    job.factor_bytes = job.factor_bytes if problem else None
    log.info("Method: %s, since %s", method, reason)
    if job.cluster and method != "monte-carlo":
        job.warn(f"--method {method} runs on this machine alone. Only monte-carlo uses a cluster.")
    most = choice.max_iterations or MAX_ITERATIONS
    threads = 1 if problem and problem.seconds < _THREADED_FROM else job.options.threads
    with job.stage("fit"), threadpool_limits(threads):
        if problem:
            fit = ai.fit(job, data, problem, most)
        elif method == "tridiagonal":
            fit = tridiagonal.fit(job, data, choice.search or "profile")
        else:
            fit = monte_carlo.fit(job, data, SEED if choice.seed is None else choice.seed, most)
    if not fit.converged:
        if method == "tridiagonal":
            remedy = "Try --method ai"
        elif len(fit.history) > most:
            remedy = f"Raise --max-iterations (with --method {method})"
        else:
            remedy = "Check the data"
        height = "" if isnan(fit.log_likelihood) else f"{fit.log_likelihood:.4f}, "
        raise NotConvergedError(
            f"REML did not converge: after {len(fit.history) - 1} iteration(s) the log-likelihood "
            f"is {height}short of its maximum. {remedy}, give starting values "
            "as the model's covariances, or fit a simpler model. Nothing was published."
        )
    return method, reason, fit


def _choose(job: Job, data: Data, choice: Choice) -> Chosen:
    model = job.model
    if choice.method:
        return Chosen(
            choice.method,
            "it was asked for",
            ai.analyse(job, data) if choice.method == "ai" else None,
        )
    if model.limited:
        return Chosen("ai", "it alone fits liabilities", ai.analyse(job, data))
    rival = None if tridiagonal.obstacle(model, data) else tridiagonal.seconds(model, data)
    cheapest = Chosen("tridiagonal", "it is exact, and the cheapest for this model")
    if rival and rival < ai.seconds(
        len(model.traits) * (len(data.animals) + data.census.records), 0
    ):
        return cheapest  # even than a factor without fill
    try:
        problem = ai.analyse(job, data)
    except ai.TooLargeError as error:
        cause = str(error).removesuffix(f". {WITHOUT_FACTOR}")
        return cheapest if rival else Chosen("monte-carlo", f"no exact method fits. {cause}")
    if rival and rival < problem.seconds:
        return cheapest
    # Curves and genotypes fill the factor, so that it can fit and yet take days.
    dear = problem.seconds > max(_PATIENCE, 3 * monte_carlo.seconds(job, data))
    if dear and features(model) & {CURVES, GENOTYPES}:
        return Chosen("monte-carlo", f"ai would take about {problem.seconds / 3600:.1f} hours")
    fits = "the cheapest for this model" if rival else "its factor fits in memory"
    return Chosen("ai", f"it is exact, and {fits}", problem)
