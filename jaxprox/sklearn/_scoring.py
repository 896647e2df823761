"""Scores of a classifier on held-out rows, among which some class may be missing."""

import copy
import inspect
from typing import Any

import numpy as np
from sklearn.exceptions import UndefinedMetricWarning
from sklearn.metrics import check_scoring

from jaxprox.sklearn._base import warn
from jaxprox.sklearn._compatible import given


def scorer_of_all_classes(classifier: Any) -> Any:
    """The scorer for `classifier.scoring`, told the classes if its metric can be."""
    scorer = check_scoring(classifier, given(classifier.scoring))
    # scikit-learn has no public way to add an argument to a scorer without metadata routing.
    if not (hasattr(scorer, "_score_func") and hasattr(scorer, "_kwargs")):
        return scorer
    accepted, classes = inspect.signature(scorer._score_func).parameters, classifier.classes_
    told = {"labels": classes} if "labels" in accepted else {}
    if "pos_label" in accepted and len(classes) == 2 and (told or 1 not in classes.tolist()):
        told["pos_label"] = classes[1]
    scorer = copy.copy(scorer)
    scorer._kwargs = told | scorer._kwargs
    return scorer


def best_candidates(scores: np.ndarray) -> np.ndarray:
    """Where the mean over the folds, along the first axis, is highest.

    A fold on which no candidate has a score, as with an AUC of one class, says nothing.
    """
    informative = scores[~np.isnan(scores).reshape(len(scores), -1).all(axis=1)]
    if not len(informative):
        warn(
            "No fold has a score, so the smallest C is chosen. Choose a scoring that is defined "
            "when a class is missing, such as 'neg_log_loss', or a cv with fewer folds.",
            UndefinedMetricWarning,
        )
        return np.ones(scores.shape[1:], bool)
    if np.isnan(means := informative.mean(axis=0)).all():
        raise ValueError("No candidate has a score on every fold. Check cv and scoring.")
    return means == np.nanmax(means)
