"""Decide whether compiling pays, from the work that a job brings and the work that was done without it so far.

No clock is read, so a script makes the same decisions, and gets the same last digits, every time that it is run.
"""

from __future__ import annotations

import hashlib
import os
import threading
from collections import OrderedDict
from collections.abc import Hashable

import jax
import numpy as np

from rebjax.common.arrays import PyTree
from rebjax.errors import InputError

_SETTING = "REBJAX_COMPILE"
_CHOICES = {"auto": None, "always": True, "never": False}
_MOST_ENTRIES = 4096
_SAMPLED_NUMBERS = 256  # of each array, by which a job is known again


def forced() -> bool | None:
    """Whether the user has asked always to compile, or never; None if they leave it to us."""
    choice = os.environ.get(_SETTING, "").strip().lower() or "auto"
    if choice not in _CHOICES:
        raise InputError(f"{_SETTING} must be 'auto', 'always' or 'never', not {choice!r}.")
    return _CHOICES[choice]


class Ledger:
    """The work that each piece of code has done uncompiled.

    A piece is compiled for a job that brings more work than `at_once`, or when its jobs have added up to `in_all`.
    A job that is repeated stays as it was, and so keeps its last digits, until it has added up to that by itself.
    """

    def __init__(self, at_once: float, in_all: float) -> None:
        self._at_once = at_once
        self._in_all = in_all
        self._spent: OrderedDict[Hashable, float] = OrderedDict()
        self._lock = threading.Lock()

    def pays(self, piece: Hashable, job: Hashable, work: float) -> bool:
        """Whether to compile this piece for this job. The work is entered either way."""
        with self._lock:
            if work >= self._at_once:
                self._add(piece, np.inf)
                return True
            if (piece, job) in self._spent:
                return self._add((piece, job), work) >= self._in_all
            if self._add(piece, work) >= self._in_all:
                return True
            self._add((piece, job), work)
            return False

    def _add(self, account: Hashable, work: float) -> float:
        self._spent[account] = total = self._spent.pop(account, 0.0) + work
        if len(self._spent) > _MOST_ENTRIES:
            self._spent.popitem(last=False)
        return total


def shapes_of(arrays: PyTree) -> Hashable:
    """What a compiled piece depends on in its arguments."""
    leaves, tree = jax.tree.flatten(arrays)
    return tree, tuple(map(np.shape, leaves))


def digest_of(arrays: PyTree) -> bytes:
    """A name for a job's inputs. If two jobs share one, the second is only compiled later than it might be."""
    digest = hashlib.blake2b(digest_size=8)
    for values in map(np.asarray, jax.tree.leaves(arrays)):
        digest.update(values.flat[:: 1 + values.size // _SAMPLED_NUMBERS].tobytes())
    return digest.digest()
