"""Pseudo-experiments: seeded in blocks, so that the result does not depend on who runs them."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from pyhf_response.base.arrays import Array
from pyhf_response.base.parallel import in_order
from pyhf_response.base.seeds import stream
from pyhf_response.infer.experiments.ensembles import Ensemble
from pyhf_response.infer.experiments.importance.directions import values_and_directions
from pyhf_response.infer.experiments.importance.law import Law
from pyhf_response.infer.experiments.importance.pilot import aimed_proposal
from pyhf_response.infer.experiments.importance.proposal import Proposal
from pyhf_response.infer.experiments.leaving_out import (
    components_of,
    draw_from,
    law_from,
    statistic_without,
)
from pyhf_response.infer.experiments.statistics import EXPERIMENT_TOLERANCE, Statistic
from pyhf_response.likelihood.engine import Likelihood
from pyhf_response.likelihood.kernels.switch import with_kernels
from pyhf_response.optimise.problem import Problem
from pyhf_response.optimise.restarts import even_points
from pyhf_response.optimise.wide import WideProblem

_MOST_TASKS = 256
_BLOCK_WORK = 2**21
_KERNEL_WORK = 6_000_000
_HELD_OUT_BLOCK = 8
_TRIAL_BLOCK = 128


@dataclass(frozen=True)
class Job:
    """Pseudo-experiments at one point. The label also chooses their random numbers."""

    label: str
    likelihood: Likelihood
    point: Array
    statistic: Statistic
    observed: float
    aims: Array  # data sets whose tails importance sampling goes for, the observed one first
    held_out: tuple[str, ...] = ()  # toy sets of which each block leaves out the toy that made it
    proposal: Proposal | None = None
    each_toy: int = _HELD_OUT_BLOCK  # the size of such a block

    @property
    def key(self) -> int:
        return int.from_bytes(hashlib.sha256(self.label.encode()).digest()[:8])

    @property
    def block_size(self) -> int:
        """A power of two that does not depend on the workers, smaller where fits cost more."""
        if self.held_out:
            return self.each_toy
        work = max(_work(own) for own in vars(self.statistic).values() if isinstance(own, Problem))
        return int(2 ** np.clip(np.floor(np.log2(_BLOCK_WORK / work)), 3, 11))


def _work(problem: Problem) -> int:
    """A rough measure of the cost of one fit."""
    likelihood = problem.likelihood
    work = (likelihood.n_bins + likelihood.n_parameters) * likelihood.n_parameters
    for group in likelihood.groups:
        passes = 1 if group.n_profiled == 1 else 8  # a maximum needs a fit for each toy
        work += group.size * len(group.bins) * passes
    restarts = sum(function.starts for function in likelihood.cells.functions)
    if isinstance(problem, WideProblem):
        restarts += 16
    return work * (1 + restarts)


def _repays_kernels(job: Job, count: int) -> bool:
    """Whether the time that they save is more than that of loading them."""
    groups = [group for group in job.likelihood.groups if group.suits_kernel]
    return count * sum(group.size * len(group.bins) for group in groups) >= _KERNEL_WORK


@cache
def _libraries() -> Any:
    return ThreadpoolController()


def one_thread() -> Any:
    """Threads would change the rounding, and these small products gain nothing from them."""
    return _libraries().limit(limits=1)


def _held_out_block(count: int, toys: int) -> int:
    """How many pseudo-experiments in a row may share a toy: at most sqrt(count / toys).

    At worst the toy alone decides whether they are in the tail. Each toy gets its share give or
    take a block, so a p-value's variance is then about p (1 - p) * toys * (block / count)^2 at
    most. That must not pass the binomial p (1 - p) / count, which results quote.
    """
    return int(2 ** np.floor(np.log2(np.clip(np.sqrt(count / toys), 1, _HELD_OUT_BLOCK))))


def _held_out_toys(job: Job, rng: np.random.Generator, block: int) -> dict[str, int]:
    """Blocks step through the toys evenly by weight, from a random start."""
    count = len(job.held_out)
    fractions = (rng.random(count) + block * (even_points(2, count)[1] - 0.5)) % 1
    toy_sets = job.likelihood.toy_sets
    return {
        name: int(toy_sets[name].at(at)) for name, at in zip(job.held_out, fractions, strict=True)
    }


def _block(job: Job, toys: dict[str, int], rng: np.random.Generator, count: int) -> Array:
    """Each pseudo-experiment's statistic and weight. With held-out `toys`, the weight is a ratio
    within those toys, which are themselves drawn as they should be."""
    proposal, weights = job.proposal, np.ones(count)
    if proposal is not None:
        if toys:
            proposal = proposal.carried_to(law_from(job.likelihood, toys, job.point))
        data = proposal.draw(rng, count)
        weights = proposal.weights(data)
    elif toys:
        data = draw_from(job.likelihood, toys, job.point, rng, count)
    else:
        data = job.likelihood.draw(job.point, rng, count)
    if toys:
        start = job.point.copy()
        start[components_of(job.likelihood, toys)] = 0.0  # the other toys have their own
        statistic = statistic_without(job.statistic, toys, job.likelihood)
        values = statistic(data, start, EXPERIMENT_TOLERANCE)
    else:
        # With few counts the same data come up again and again.
        distinct, repeats = np.unique(data, axis=0, return_inverse=True)
        values = job.statistic(distinct, job.point, EXPERIMENT_TOLERANCE)[repeats.ravel()]
    return np.column_stack([values, weights])


def _run_blocks(job: Job, seed: int, first: int, stop: int) -> Array:
    key, size, found = job.key, job.block_size, []
    # Once it has freed a large block, glibc keeps smaller ones, and stops faulting them in anew.
    np.empty(30 * 2**20, dtype=np.uint8)
    with one_thread():
        for start in range(first, stop, size):
            toys = _held_out_toys(job, stream(seed, key), start // size) if job.held_out else {}
            rng = stream(seed, key, start // size)
            found.append(_block(job, toys, rng, min(size, stop - start)))
    return np.concatenate(found)


def _explore(job: Job, data: Array) -> Array:
    with one_thread():
        return values_and_directions(job.statistic, data, job.point)


@dataclass(frozen=True)
class Runner:
    count: int
    seed: int
    executor: Executor | None
    bar: Any
    held_out: tuple[str, ...] = ()
    importance: bool = False

    def results(self, tasks: Sequence[Callable[[], Array]]) -> Iterator[Array]:
        for values in in_order(self.executor, tasks, 4 * _MOST_TASKS):
            self.bar.update(len(values))
            yield values

    def _aimed(self, job: Job) -> Job:
        def explore(data: Array) -> Array:
            starts = range(0, len(data), _TRIAL_BLOCK)
            tasks = [partial(_explore, job, data[k : k + _TRIAL_BLOCK]) for k in starts]
            self.bar.total += len(data)
            return np.concatenate(list(self.results(tasks)))

        # A longer key than any block's, so that the trial draws are independent of them all.
        law, rng = Law.of(job.likelihood, job.point), stream(self.seed, job.key, 0, 0)
        with one_thread():
            proposal = aimed_proposal(law, job.aims, job.observed, explore, rng, self.count)
        return replace(job, proposal=proposal)

    def _holding_out(self, job: Job) -> Job:
        toy_sets = (job.likelihood.toy_sets[name] for name in self.held_out)
        toys = max((len(np.unique(own.originals[own.used])) for own in toy_sets), default=1)
        return replace(job, held_out=self.held_out, each_toy=_held_out_block(self.count, toys))

    def run(self, jobs: Sequence[Job], *, keep: bool = True) -> list[Ensemble]:
        """`keep` keeps each pseudo-experiment's statistic, and not just the counts."""
        self.bar.total = self.bar.n + self.count * len(jobs)
        if self.importance:  # one at a time, since proposals are large
            return [self._counted([self._aimed(job)], keep)[0] for job in jobs]
        return self._counted(jobs, keep)

    def _counted(self, jobs: Sequence[Job], keep: bool) -> list[Ensemble]:
        jobs, tasks = [self._holding_out(job) for job in jobs], []
        for job in jobs:
            blocks = -(-self.count // job.block_size)
            step = job.block_size * (-(-blocks // _MOST_TASKS) if self.executor else 1)
            run_blocks = partial(with_kernels, _repays_kernels(job, self.count), _run_blocks)
            tasks.append(
                [
                    partial(run_blocks, job, self.seed, first, min(first + step, self.count))
                    for first in range(0, self.count, step)
                ]
            )
        results = self.results([task for own in tasks for task in own])
        ensembles = []
        for job, own in zip(jobs, tasks, strict=True):
            found = np.concatenate([next(results) for _ in own])
            weights = None if job.proposal is None else found[:, 1].copy()
            ensembles.append(
                Ensemble.of(job.label, job.observed, found[:, 0].copy(), weights, keep=keep)
            )
        return ensembles
