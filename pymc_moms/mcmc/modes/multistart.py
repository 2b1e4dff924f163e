"""A multistart search for modes: from the prior, along each coordinate, and in nearby models.

A mode's *importance* is its largest share of the mass on either side of any Bayes factor. The
search goes on in rounds of growing size until the new modes have little.
"""

import itertools
from collections import Counter, defaultdict

import numpy as np

from pymc_moms.mcmc.modes.domain import Domain, Model, to_line
from pymc_moms.mcmc.modes.objective import Mode, Objective, laplace_approximation

FIRST_STARTS = 24
MOST_MODES, MOST_ENTRIES = 300, 1_000_000
"""Limits on the modes that are kept, and on the entries of their covariance factors."""
MATTERS, NEGLIGIBLE = 0.02, 1e-4
"""Thresholds of importance."""
FAR_BELOW = 20.0
"""A mode this far below its model's highest log density is kept only if it is the second."""
VALLEY = 0.3
"""The dip in log density that separates two modes."""
FUNNEL_DEPTH, MOST_SHRINKAGE = 8.0, 3.0
"""As logarithms: how far a scale is put into a funnel, and an error scale below its mode."""
SCAN, LONGEST_SCAN, PEAKS = 48, 4000, 6
"""The first and the largest grid along a coordinate, and how many of its peaks become starts."""
_NEARBY = np.geomspace(3, 300, 8) * [[-1], [1]]


class Search:
    """One search and the modes that it has found.

    `errors` marks the coordinates that are error scales, and `held` those that stay as in `point`.
    """

    def __init__(
        self,
        objective: Objective,
        domain: Domain,
        point: np.ndarray,
        errors: np.ndarray,
        held: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        self.objective, self.domain, self.rng = objective, domain, rng
        self.point, self.errors, self.held = point, errors, held
        self.by_model: dict[Model, list[Mode]] = defaultdict(list)
        self.modes: list[Mode] = []
        self.settled = True
        """False if it had to stop while it was still finding important modes."""
        self.several = False
        """Whether any one model has had more than one mode."""
        self._most_modes = min(MOST_MODES, MOST_ENTRIES // len(point) ** 2)
        self._new: set[Mode] = set()

    def release(self, candidates: np.ndarray) -> None:
        """Stop holding those of these scales that climb back out of their funnel's tip."""
        if not len(tried := np.flatnonzero(candidates & self.held)):
            return
        model = self.domain.draw(1.0, self.rng)
        prior = self.domain.range(model)
        points = np.tile(self._at_point(model), (len(tried), 1))
        points[np.arange(len(tried)), tried] -= FUNNEL_DEPTH
        for still in (self.held, self.held & ~candidates):
            points, values, _ = self.objective.maximize(prior.bounds, points, prior.scale * ~still)
        back = points[np.arange(len(tried)), tried] > self.point[tried] - FUNNEL_DEPTH / 2
        self.held[tried[back & (values > -np.inf)]] = False

    def run(self, least: int, most: int) -> None:
        """Search, with between `least` and about `most` evaluations of the density."""
        starts, quiet_rounds = FIRST_STARTS, 0
        first = self.domain.all_models or [self.domain.draw(share, self.rng) for share in (0, 1)]
        for model in first:
            self._maximize(model, self._at_point(model), self._scale(model))
        for rounds in itertools.count(1):
            self._new, began = set(), self.objective.calls
            self._from_sparse(began + most // (3 if rounds == 1 else 10))
            limit = self.objective.calls + max((most - self.objective.calls) // 4, most // 10)
            self._from_prior(starts, limit)
            self._scan_modes(limit)
            new_mass = self._estimate_unfound()
            new_mass += self._share_of([each in self._new for each in self.modes])
            if self.several or self.domain.all_models or self.domain.has_partition:
                self._search_neighbours(limit + (limit - began) // 2)
            quiet_rounds = quiet_rounds + 1 if new_mass < MATTERS else 0
            calls = self.objective.calls
            if self._prune() >= 0.9 * self._most_modes:
                self.settled = not self.several
                return
            if calls >= least and quiet_rounds >= 2 * self.several:
                return
            if calls > 0.9 * most and rounds > 1:
                self.settled = new_mass < 0.3 or not self.several
                return
            starts = max(int(starts * min(1.5, (most - calls) / max(calls - began, 1))), 8)

    def _shares_by_hypothesis(self) -> np.ndarray:
        """Each mode's share of the whole posterior, and of each side of each Bayes factor."""
        models = np.array([(0, *each.model) for each in self.modes]).reshape(len(self.modes), -1)
        inside = np.array([unit == state for unit in models.T for state in np.unique(unit)])
        logs = np.where(inside, [each.log_mass for each in self.modes], -np.inf)
        shares = np.exp(logs - logs.max(axis=1, keepdims=True))
        return shares / shares.sum(axis=1, keepdims=True)

    def importance(self) -> np.ndarray:
        return self._shares_by_hypothesis().max(axis=0) if self.modes else np.zeros(0)

    def _share_of(self, which: list[bool]) -> float:
        return float((self._shares_by_hypothesis() @ which).max()) if self.modes else 0.0

    def _scale(self, model: Model) -> np.ndarray:
        return self.domain.range(model).scale * ~self.held

    def _maximize(self, model: Model, starts: np.ndarray, scales: np.ndarray) -> None:
        """Add the modes that these starts lead to."""
        bounds, known = self.domain.range(model).bounds, self.by_model[model]
        starts = np.where(self.held, self.point, starts * (bounds[0] < bounds[1]))
        scales = scales * (self._scale(model) > 0)
        points, values, converged = self.objective.maximize(bounds, starts, scales)
        left = values > -np.inf
        for mode in known:
            left &= (mode.distances(points) > 1) | (values > mode.log_density + VALLEY)
        while left.any() and len(self.modes) < self._most_modes:
            k = int(np.argmax(np.where(left, values, -np.inf)))
            left[k], y, value = False, points[k], float(values[k])
            best = max((each.log_density for each in known), default=-np.inf)
            if value < best - FAR_BELOW and len(known) > 1:
                break
            same = self._same_peak(model, y, value)
            if (value < best and not converged[k]) or any(e.log_density > value for e in same):
                continue
            guess = np.minimum(self._scale(model), known[0].sd if known else np.inf)
            mode = laplace_approximation(self.objective, model, bounds, y, value, guess)
            if np.isfinite(mode.log_mass):
                if known and not any(each.log_density > value - 1 for each in same):
                    self._new.add(mode)
                known[:] = [*(each for each in known if each not in same), mode]
                self.modes = [*(each for each in self.modes if each not in same), mode]
                self.several |= len(known) > 1
                left &= mode.distances(points) > 1

    def _same_peak(self, model: Model, y: np.ndarray, value: float) -> list[Mode]:
        """The nearest modes that no valley separates from this point, as on a plateau."""
        near = sorted(self.by_model[model], key=lambda each: each.distances(y[None])[0])[:2]
        if not near:
            return []
        steps = np.array([0.06, 0.23, 0.47, 0.71, 0.93])[:, None]
        path = np.concatenate([y + steps * (each.centre - y) for each in near])
        along = self.objective.values(self.domain.range(model).bounds, path).reshape(len(near), -1)
        lowest = zip(near, along.min(axis=1))
        return [each for each, low in lowest if low > min(value, each.log_density) - VALLEY]

    def _filled_in(self, y: np.ndarray, model: Model) -> np.ndarray:
        """`y` as a start, with a value near the prior median wherever it is 0 or not finite."""
        middle = self.domain.range(model).at(self.rng.uniform(0.4, 0.6, (1, len(y))))[0]
        return np.where(np.isfinite(y) & ((y != 0) | self.held), y, middle)[None]

    def _at_point(self, model: Model) -> np.ndarray:
        """The chain's own start, which need not be anywhere near a vague prior's draws."""
        bounds = self.domain.range(model).bounds
        y = to_line(self.point, bounds)
        y = np.where((y == 0) & (bounds[0] < bounds[1]) & ~self.held, 1e-6 * self._scale(model), y)
        return self._filled_in(y, model)

    def _fit_with_small_errors(self, model: Model, starts: np.ndarray) -> np.ndarray:
        """Improve starts with the error scales held small, since a wide heavy tail hides modes."""
        starts = np.where(self.held, self.point, starts)
        if not (errors := self.errors & ~self.held).any():
            return starts
        if self.modes:
            smaller = self._best().centre - self.rng.uniform(0, MOST_SHRINKAGE, starts.shape)
            starts = np.where(errors, smaller, starts)
        bounds = self.domain.range(model).bounds
        return self.objective.maximize(bounds, starts, self._scale(model) * ~errors)[0]

    def _best(self) -> Mode:
        return max(self.modes, key=lambda each: each.log_mass)

    def _from_sparse(self, limit: int) -> None:
        """Start with only the strong terms, and with each other term beside them.

        With few unknowns, the basins of attraction are wide. `limit` is on `objective.calls`.
        """
        if self.domain.all_models or not self.modes:
            return
        best = self._best()
        sparse = self.domain.without_weak(best.model, np.abs(best.centre) < 2.5 * best.sd)
        self._maximize(sparse, best.centre[None], self._scale(sparse))
        for mode in self.by_model[sparse][:1]:
            if not mode.neighbours_tried:
                self._start_in_neighbours(mode)
        others = list(self.domain.neighbours(sparse))
        mass = [max((e.log_mass for e in self.by_model[m]), default=-np.inf) for m in others]
        order = np.argsort(-(mass + 3 * self.rng.gumbel(size=len(others))))
        for model in [sparse, sparse, *(others[k] for k in order)]:
            prior, scale = self.domain.range(model), self._scale(model)
            fresh = (prior.bounds != self.domain.range(sparse).bounds).any(axis=0)
            fresh |= model == sparse
            if self.objective.calls < limit and scale[fresh].any():
                levels = self.rng.random((2, len(scale)))
                starts = np.where(fresh, prior.at(np.r_[levels, 1 - levels]), best.centre)
                self._maximize(model, self._fit_with_small_errors(model, starts), scale)

    def _from_prior(self, count: int, limit: int) -> None:
        """Start from prior draws, mostly in the important models and in the full model."""
        domain, rng, importance = self.domain, self.rng, self.importance()
        models = [domain.draw(1.0, rng) for _ in range(2)] * (count // 8)
        if self.modes:
            chosen = rng.choice(len(importance), count // 2, p=importance / importance.sum())
            models += [self.modes[k].model for k in chosen]
        others = domain.all_models or [domain.draw(share, rng) for share in (0.0, 0.3, 0.6)]
        models += [others[k] for k in rng.integers(len(others), size=count - len(models))]
        for model, number in sorted(Counter(models).items(), key=lambda each: sum(each[0])):
            if self.objective.calls > limit:
                break
            prior, scale = domain.range(model), self._scale(model)
            starts = prior.at(rng.random((number, len(scale))))
            if known := self.by_model[model]:
                # Every third start keeps part of a mode, and every sixth stays near one.
                for row, k in enumerate(rng.integers(len(known), size=(number + 1) // 3)):
                    mode, kept = known[k], rng.random(len(scale)) < 0.5
                    near = mode.centre + 10 * mode.sd * rng.standard_cauchy(len(scale))
                    rest = near if row % 2 else starts[row]
                    starts[3 * row + 1] = np.where(kept, mode.centre, rest)
            starts[::2] = self._fit_with_small_errors(model, starts[::2])
            self._maximize(model, starts, scale)

    def _scan_modes(self, limit: int) -> None:
        """Scan from each important mode, and from the best mode of the full model."""
        full = self.by_model[self.domain.draw(1.0, self.rng)]
        if full and self.objective.calls < limit:
            self._scan(max(full, key=lambda each: each.log_mass))
        while self.modes and self.objective.calls < limit:
            importance = self.importance() * [not each.scanned for each in self.modes]
            if importance.max() < 5 * MATTERS:
                break
            self._scan(self.modes[importance.argmax()])

    def _estimate_unfound(self) -> float:
        """Scan from one minor mode, and extrapolate the mass that scanning all would add."""
        left = [not each.scanned for each in self.modes]
        if not self.several or (share := self._share_of(left)) < 5 * MATTERS:
            return 0.0
        chances, before = self.importance() * left, set(self._new)
        mode = self.modes[self.rng.choice(len(left), p=chances / chances.sum())]
        self._scan(mode)
        return share * sum(np.exp(each.log_mass - mode.log_mass) for each in self._new - before)

    def _scan(self, mode: Mode) -> None:
        """Maximize from the highest new peaks along each coordinate."""
        mode.scanned, known, starts = True, self.by_model[mode.model], []
        for i in np.flatnonzero(self._scale(mode.model)).tolist():
            points, values = self._peaks(mode, i)
            centres, sds = np.array([(each.centre[i], each.sd[i]) for each in (mode, *known)]).T
            new = (np.abs(points[:, i, None] - centres) > 1.5 * sds).all(axis=1)
            starts.append(points[new][np.argsort(-values[new])[:PEAKS]])
        if starts and len(found := np.concatenate(starts)):
            self._maximize(mode.model, found, 2 * mode.sd)

    def _peaks(self, mode: Mode, i: int) -> tuple[np.ndarray, np.ndarray]:
        """The local maxima along coordinate `i`, on a grid that is refined to resolve them."""
        prior, count = self.domain.range(mode.model), SCAN
        while True:
            levels = (np.arange(count) + self.rng.random(count)) / count
            grid = np.interp(levels, np.linspace(0, 1, len(prior.quantiles)), prior.quantiles[:, i])
            nearby = mode.centre[i] + mode.sd[i] * _NEARBY.ravel()
            points = np.tile(mode.centre, (count + _NEARBY.size + 1, 1))
            points[:, i] = np.sort(np.r_[grid, nearby, mode.centre[i]])
            values = self.objective.values(prior.bounds, points)
            padded = np.r_[-np.inf, values, -np.inf]
            peaks = (values > padded[:-2]) & (values >= padded[2:])
            if peaks.sum() < count / 8 or 4 * count > LONGEST_SCAN:
                return points[peaks], values[peaks]
            count *= 4

    def _search_neighbours(self, limit: int) -> None:
        """From each important mode, start in each model that differs in one unit."""
        while 0 < len(self.modes) < 0.7 * self._most_modes and self.objective.calls < limit:
            importance = self.importance() * [not each.neighbours_tried for each in self.modes]
            if importance.max() < (MATTERS if self.domain.all_models else 5 * MATTERS):
                break
            self._start_in_neighbours(self.modes[importance.argmax()])

    def _start_in_neighbours(self, mode: Mode) -> None:
        mode.neighbours_tried, bounds = True, self.domain.range(mode.model).bounds
        for model in self.domain.neighbours(mode.model):
            same = (self.domain.range(model).bounds == bounds).all(axis=0)
            scale = self._scale(model)
            start = self._filled_in(np.where(same, mode.centre, np.nan), model)
            self._maximize(model, start, np.where(same, np.minimum(3 * mode.sd, scale), scale))

    def _prune(self) -> int:
        """Where room is short, drop the least important modes. Returns how many are left."""
        importance = dict(zip(self.modes, self.importance()))
        totals = {model: sum(importance[e] for e in each) for model, each in self.by_model.items()}
        for model in sorted(totals, key=totals.__getitem__):
            if len(self.modes) <= self._most_modes // 2:
                break
            ranked = sorted(self.by_model[model], key=lambda each: -each.log_mass)
            kept = [each for k, each in enumerate(ranked) if k < 2 or importance[each] > NEGLIGIBLE]
            self.by_model[model] = kept if self.domain.all_models or totals[model] > MATTERS else []
            self.modes = [each for each in self.modes if each in self.by_model[each.model]]
        return len(self.modes)
