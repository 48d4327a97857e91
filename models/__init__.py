"""The investor's problem, its utilities, and its Pyomo models."""

from .household import Account, Income, Tax
from .limits import Group, Limits
from .problem import Problem
from .risk import NestedCVaR, NestedEntropic, RiskMeasure
from .utility import (
    U1,
    U2,
    U3,
    CustomUtility,
    ExponentialUtility,
    LinearUtility,
    LogUtility,
    MeanCVaR,
    PiecewiseUtility,
    PowerUtility,
)

__all__ = [
    "U1",
    "U2",
    "U3",
    "Account",
    "CustomUtility",
    "ExponentialUtility",
    "Group",
    "Income",
    "Limits",
    "LinearUtility",
    "LogUtility",
    "MeanCVaR",
    "NestedCVaR",
    "NestedEntropic",
    "PiecewiseUtility",
    "PowerUtility",
    "Problem",
    "RiskMeasure",
    "Tax",
]
