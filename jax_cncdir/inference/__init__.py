"""Likelihood fits, tests, posteriors, regression and checks of fit."""
