"""The mixing step of an interacting-multiple-model filter, with pruning, for each agent."""

from typing import NamedTuple

import numpy as np
from numba import prange
from torch import Tensor

from inference.compiled import BLOCK, Array, arrays, empty, fixed, summing_kernel
from inference.numerics.indexing import taking
from inference.numerics.ranking import heaviest, prune, rank


class Mixed(NamedTuple):
    """Shapes start with `[kept, agents]`, heaviest first. A spare place repeats the first."""

    numbers: Tensor
    """Of the combinations that are kept."""
    masses: Tensor
    sources: Tensor
    """The hypothesis that gives each the most."""
    mean: Tensor
    covariance: Tensor
    total: Tensor
    """`[agents]`: the mass of all the allowed combinations, kept or not."""
    resampled: Tensor
    """`[agents]`: the part of that mass which was too light to be kept as it was."""


class Pruning(NamedTuple):
    """How many combinations are kept. Only a jump leads out of a family."""

    families: Tensor
    """`[families, combinations in each]`."""
    members: Tensor
    """`[hypotheses, agents]`: the family of each hypothesis."""
    offsets: Tensor
    """`[agents]`: uniform numbers."""
    most: int
    fewest: int
    """In each family, as for `pruned`."""


class Jumps(NamedTuple):
    """Hypotheses that also lead into other families."""

    sources: Tensor
    """`[jumps, agents]`."""
    flows: Tensor
    """`[jumps, agents, families]`: the weight that each takes there."""


NO_JUMPS = Jumps(empty(0, 0, dtype=np.int64), empty(0, 0, 0))


def mix(
    table: Tensor,
    columns: Tensor,
    allowed: Tensor,
    weights: Tensor,
    mean: Tensor,
    covariance: Tensor,
    pruning: Pruning,
    jumps: Jumps = NO_JUMPS,
) -> Mixed:
    """The combinations that survive `pruning`, each a merger of the hypotheses that lead to it.

    The chance that a hypothesis leads to a combination is the product of that combination's
    `columns` of its row of `table`, `[hypotheses, agents, options]`. `allowed` is
    `[combinations, agents]`.
    """
    (families, each), (_, agents, size) = pruning.families.shape, mean.shape
    shape = families * min(pruning.most, each), agents
    numbers, sources = (empty(*shape, dtype=np.int64) for _ in range(2))
    masses, moments = empty(*shape), (empty(*shape, size), empty(*shape, size, size))
    parts, totals = (numbers, masses, sources, *moments), (empty(agents), empty(agents))
    given = table, columns, allowed, weights, mean, covariance, *pruning[:3], *jumps
    _mix(fixed(size), fixed(columns.shape[1]), pruning.fewest, *arrays(*given, *parts, *totals))
    if families == 1:  # they are in order already
        needed = max(1, int(masses.numpy().any(1).sum()))
        return Mixed._make([*(part[:needed] for part in parts), *totals])
    order, kept = heaviest(masses)
    return Mixed._make([*map(taking(shape, order), parts), *totals])._replace(masses=kept)


@summing_kernel
def _mix(
    components: tuple[int, ...],
    sites: tuple[int, ...],
    fewest: int,
    table: Array,
    columns: Array,
    allowed: Array,
    weights: Array,
    mean: Array,
    covariance: Array,
    families: Array,
    members: Array,
    offsets: Array,
    jumpers: Array,
    arriving: Array,
    numbers: Array,
    masses: Array,
    sources: Array,
    merged: Array,
    spread: Array,
    total: Array,
    resampled: Array,
) -> None:
    held, agents, _ = mean.shape
    hypotheses, most = held + len(jumpers), len(numbers) // len(families)
    count = families.shape[1]
    for block in prange((agents + BLOCK - 1) // BLOCK):
        size = len(components)
        terms = size * (size + 3) // 2
        chances, flows = np.empty((table.shape[2], hypotheses)), np.empty((count, hypotheses))
        moments, sums = np.zeros((terms + 3, hypotheses)), np.empty(terms + 3)
        own_columns = np.empty(len(sites), np.uint64)
        prior, chosen, kept = np.empty(hypotheses), np.empty(most, np.int64), np.empty(most)
        mass, left, own = np.empty(count), np.empty(count), np.zeros(hypotheses, np.uint64)
        heads, nexts = np.empty(len(families), np.int64), np.empty(held, np.int64)
        for a in range(block * BLOCK, min((block + 1) * BLOCK, agents)):
            total[a] = resampled[a] = 0.0
            heads[:] = -1
            for h in range(held - 1, -1, -1):  # a linked list of each family's members
                if weights[h, a] > 0:
                    nexts[h], heads[members[h, a]] = heads[members[h, a]], h
            for family in range(len(families)):
                for jump in range(len(jumpers)):
                    prior[jump] = arriving[jump, a, family]
                # The jumpers come first, and are the same for every family.
                found, member = len(jumpers) * (family > 0), heads[family]
                while found < len(jumpers) or member >= 0:
                    if found < len(jumpers):
                        h = jumpers[found, a]
                    else:
                        h, prior[found], member = member, weights[member, a], nexts[member]
                    own[found] = h
                    for option in range(len(chances)):
                        chances[option, found] = table[h, a, option]
                    term = size
                    for i in range(size):  # about the first mean, so that what is certain stays so
                        moments[i, found] = apart = mean[h, a, i] - mean[own[0], a, i]
                        for j in range(i + 1):
                            moments[term, found] = (
                                covariance[h, a, i, j] + apart * moments[j, found]
                            )
                            term += 1
                    found += 1
                for c in range(count):
                    inflow = 0.0
                    for site in range(len(sites)):
                        own_columns[site] = columns[families[family, c], site]
                    for h in range(found):
                        flow = prior[h]
                        for site in range(len(sites)):
                            flow *= chances[own_columns[site], h]
                        flows[c, h], inflow = flow, inflow + flow
                    left[c] = mass[c] = inflow * allowed[families[family, c], a]
                    total[a] += mass[c]
                resampled[a] += prune(left, most, fewest, offsets[a])
                rank(left, chosen, kept)
                for place in range(most):
                    row, k = np.uint64(chosen[place]), family * most + place
                    numbers[k, a], masses[k, a] = families[family, row], kept[place]
                    if place and not kept[place]:
                        first = family * most
                        sources[k, a] = sources[first, a]
                        for i in range(size):
                            merged[k, a, i] = merged[first, a, i]
                            for j in range(size):
                                spread[k, a, i, j] = spread[first, a, i, j]
                        continue
                    source, largest, scale = 0, 0.0, 1 / mass[row]
                    for h in range(found):
                        if flows[row, h] > largest:
                            source, largest = h, flows[row, h]
                    for term in range(0, terms, 4):  # four sums at once stay in registers
                        one = two = three = four = 0.0
                        for h in range(found):
                            flow = flows[row, h]
                            one, two = (
                                one + flow * moments[term, h],
                                two + flow * moments[term + 1, h],
                            )
                            three += flow * moments[term + 2, h]
                            four += flow * moments[term + 3, h]
                        sums[term], sums[term + 1] = one * scale, two * scale
                        sums[term + 2], sums[term + 3] = three * scale, four * scale
                    sources[k, a], term = own[source], size
                    for i in range(size):
                        merged[k, a, i] = mean[own[0], a, i] + sums[i]
                        for j in range(i + 1):
                            spread[k, a, i, j] = spread[k, a, j, i] = sums[term] - sums[i] * sums[j]
                            term += 1
