"""Judging a policy out of sample, beside simple rivals on the same paths. Start with study.py.

A *rule* here is any way of deciding: the solved policy, a rival, or a user's function. A *limit* is any constraint.
"""
