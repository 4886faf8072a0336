"""The estimation methods. Nothing outside this folder goes by a method's name."""

from dataclasses import replace

import numpy as np

from spreg_qr.estimation.legacy.minimum import MinimumOfS
from spreg_qr.estimation.methods.base import Method, ProfileTest
from spreg_qr.estimation.methods.qml import QuasiMaximumLikelihood
from spreg_qr.estimation.methods.score import RankScore, check_identified
from spreg_qr.estimation.methods.three_step import ThreeStep
from spreg_qr.estimation.problem import Estimate, Problem
from spreg_qr.panel.settings import Settings

_METHODS: dict[str, Method] = {
    "score": RankScore(),
    "three_step": ThreeStep(),
    "qml": QuasiMaximumLikelihood(),
}
ACCEPTS = {name: method.accepts for name, method in _METHODS.items()}


class _Nonspatial(Method):
    """With no spatial term, every method is one quantile regression."""

    title = ""

    def estimate(self, problem: Problem, tau: float, n_jobs: int = 1) -> Estimate:
        point = np.zeros(0)
        return problem.estimate(tau, point, problem.moments.solve(point[None], tau), {})

    def profile_test(self, problem: Problem, estimate: Estimate) -> ProfileTest:
        return ProfileTest(np.zeros(0), 0)


def method_of(settings: Settings) -> Method:
    if settings.model == "nonspatial":
        return _Nonspatial()
    if settings.method == "score" and not settings.procedure.basin_mean:
        return MinimumOfS()
    return _METHODS[settings.method]


def with_score_moments(problem: Problem) -> Problem:
    """Return the problem, with the default moments if its method has none."""
    if problem.settings.method == "score":
        return problem
    settings = replace(problem.settings, method="score", instruments=("wx", "scores"))
    problem = Problem(problem.source, settings)
    check_identified(problem)
    return problem
