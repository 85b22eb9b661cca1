"""Finds the terms whose columns equal a given term's, and picks their representative."""

from dataclasses import replace

import numpy as np

from whinter_cli.arrays import Ints, Words
from whinter_cli.lasso.state import Step
from whinter_cli.packed.columns import product_masks
from whinter_cli.packed.features import Features
from whinter_cli.runtime.jit import kernel
from whinter_cli.runtime.workers import Workers

# A term with a handful of carriers can have millions of aliases.
MOST_ALIASES = 100


class Aliases:
    def __init__(
        self, features: Features, max_order: int, workers: Workers, pair_penalty: float = 1.0
    ):
        self._pairs_first = pair_penalty < 1
        self._bits = features.bits
        self._pairs_too = max_order > 1
        self._workers = workers
        self._ones = Features.ones(features.samples, features.planes)[None]
        self._known: dict[tuple[int, int], Ints] = {}
        # One word rules out nearly every feature, and is quicker to read on its own.
        self._first_words = features.bits[:, 0, 0].copy()

    def of(self, pairs: Ints) -> list[Ints]:
        """For each term, all equal terms: main effects first, then by lowest indices.

        Where pairs are the cheaper, a pair is not given its equals among the main effects.

        A list is cut after MOST_ALIASES + 2 rows, which shows that there are more to name.
        """
        keys = [(first, second) for first, second in pairs.tolist()]
        new = sorted(set(keys) - self._known.keys())
        run = self._workers.map if len(self._bits) > 100_000 else map
        for key, equal in zip(new, run(self._search, new), strict=True):
            self._known[key] = self._known[int(equal[0, 0]), int(equal[0, 1])] = equal
        return [self._known[key] for key in keys]

    def canonical(self, step: Step) -> Step:
        """The step with each weight on its representative, in order of the terms' indices."""
        found = np.array([equal[0] for equal in self.of(step.pairs)], np.int64).reshape(-1, 2)
        order = np.lexsort(found.T[::-1])
        unpenalised = None if step.unpenalised is None else step.unpenalised[order]
        weights = step.weights[order]
        return replace(step, pairs=found[order], weights=weights, unpenalised=unpenalised)

    def _search(self, pair: tuple[int, int]) -> Ints:
        first, second = pair
        other = self._ones if second < 0 else self._bits[second : second + 1]
        masks = product_masks(self._bits[first : first + 1], other)[0]
        equal = np.empty((MOST_ALIASES + 2, 2), np.int64)
        scratch = np.empty(len(self._bits), np.int64)
        kinds = second < 0 or not self._pairs_first, self._pairs_too
        return equal[: _find_equal(self._bits, self._first_words, masks, *kinds, equal, scratch)]


@kernel("i8(u8[:,:,::1], u8[::1], u8[:,::1], b1, b1, i8[:,::1], i8[::1])")
def _find_equal(
    bits: Words,
    first_words: Words,
    masks: Words,
    singles_too: bool,
    pairs_too: bool,
    equal: Ints,
    supersets: Ints,
) -> int:
    """With one plane the three masks of a product coincide, so one test serves both layouts."""
    words = bits.shape[2]
    top = bits.shape[1] - 1
    some = masks[0]
    half = masks[top]
    full = masks[2 * top]
    count = found = 0
    for feature in range(len(bits)):
        if some[0] & ~first_words[feature]:
            continue
        covers = same = True
        for word in range(words):
            low = bits[feature, 0, word]
            high = bits[feature, top, word]
            covers = (some[word] & ~low) | (full[word] & ~high) == 0
            same = same and low == some[word] and low == half[word] and high == full[word]
            if not covers:
                break
        if covers:
            supersets[count] = feature
            count += 1
            if same and singles_too and found < len(equal):
                equal[found, 0] = feature
                equal[found, 1] = -1
                found += 1
    for at in range(count if pairs_too else 0):
        for later in range(at + 1, count):
            if found == len(equal):
                return found
            a = bits[supersets[at]]
            b = bits[supersets[later]]
            for word in range(words):
                if (
                    a[0, word] & b[0, word] != some[word]
                    or a[0, word] & b[top, word] | a[top, word] & b[0, word] != half[word]
                    or a[top, word] & b[top, word] != full[word]
                ):
                    break
            else:
                equal[found, 0] = supersets[at]
                equal[found, 1] = supersets[later]
                found += 1
    return found
