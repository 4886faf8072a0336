"""Cheap fits for the tests that study an estimator over many samples."""

from copy import copy
from dataclasses import replace

import numpy as np

from spreg_qr import Panel_IVQR_FE


class Unreported(Panel_IVQR_FE):
    """A model without its summary and diagnostics, a third of a small fit's cost."""

    def _adopt(self, fit, *_):
        self._fit = fit
        self._findings = []


def bare_fit(sample, tau=0.5, **options):
    """Return the ``Fit`` inside the model that ``tests.support.fit`` would give."""
    options = {"m": sample.m, "time_effects": True} | options
    return Unreported(sample.y, sample.x, sample.w, tau, **options)._fit


def with_iid_errors(fit):
    """Return the fit that ``robust=None`` would give, without a second search."""
    # The copy keeps the problem's class, and its pilot.
    problem = copy(fit.problem)
    problem.settings = replace(problem.settings, robust=None)
    return replace(fit, problem=problem)


def estimates(fits):
    """Return the coefficients, one row for each fit."""
    return np.array([fit.coefficients.vector for fit in fits])


def std_errors(fits):
    """Return the standard errors, one row for each fit."""
    return np.sqrt([fit.vm.diagonal() for fit in fits])


def calibration(fits):
    """Return the mean standard error over the true spread, for each coefficient."""
    return std_errors(fits).mean(axis=0) / estimates(fits).std(axis=0)
