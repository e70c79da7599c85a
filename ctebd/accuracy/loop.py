"""The one accuracy loop: propose a run, make it, update the estimate, and stop or go on."""

from dataclasses import dataclass

from ctebd.accuracy.ledger import Ledger
from ctebd.accuracy.route import Proposal, Route
from ctebd.solvers.problem import Solution
from ctebd.solvers.status import not_converged

# Of the budget, for a route that has another behind it: far from the tolerance, and near it.
_SHARE_BEFORE_FALLBACK, _SHARE_ON_COURSE = 0.5, 0.85


@dataclass
class Lane:
    """The routes of one method. Each is tried when the one before it has given up."""

    routes: list[Route]
    spent: float = 0.0


class Search:
    """Always works on the lane that will have cost least, so the total is a small multiple of the best lane's."""

    def __init__(self, lanes: list[Lane], ledger: Ledger) -> None:
        self.lanes, self.ledger = lanes, ledger
        self.routes = [route for lane in lanes for route in lane.routes]
        self.best: tuple[Route, Solution, float] | None = None
        self.done = self.short_of_budget = False

    def go_on(self, budget: float) -> None:
        """Until it is done, nothing helps, or the ledger would pass this budget. It can go on with a larger one."""
        self.short_of_budget = False
        while not self.done and (offers := self._offers(budget)):
            lane, route, proposal, room = min(offers, key=lambda offer: _outlay(offer[0], offer[2]))
            before = self.ledger.spent
            proposal.take(room)
            lane.spent += self.ledger.spent - before
            self.done = route.within_tolerance and route.confirmed
            if not route.answer:
                continue
            withdrawn = route.refuted and self.best and self.best[0].name == route.name
            if self.done or withdrawn or route.last_word or not self.best or route.answer.error <= self.best[2]:
                self.best = route, Solution(route.answer.variables, notes={"method": route.name}), route.answer.error

    def _offers(self, budget: float) -> list[tuple[Lane, Route, Proposal, float]]:
        if any(route.last_word for route in self.routes):
            self.short_of_budget = False
            return []
        offers = []
        for lane in self.lanes:
            if offer := self._offer(lane, budget):
                if offer[2].first:
                    return [offer]
                offers.append(offer)
        return offers

    def _offer(self, lane: Lane, budget: float) -> tuple[Lane, Route, Proposal, float] | None:
        for route in lane.routes:
            room = budget - self.ledger.spent
            if route is not lane.routes[-1]:
                share = _SHARE_ON_COURSE if route.on_course else _SHARE_BEFORE_FALLBACK
                room = min(room, share * (room + lane.spent) - lane.spent)
            for proposal in () if route.ended else route.proposals():
                # An answer is not left unconfirmed for want of a little more.
                if proposal.seconds <= room or route.within_tolerance:
                    return lane, route, proposal, max(room, lane.spent * route.within_tolerance)
                self.short_of_budget |= route is lane.routes[-1]
        return None

    def solution(self, budget: float) -> Solution:
        """The answer within the tolerance, or else the one nearest to it."""
        if self.done and self.best:
            return self.best[1]
        obstacles = [route.obstacle for route in self.routes if route.obstacle]
        obstacles += [f"the budget of {budget:g} s ran out"] * self.short_of_budget
        reason = "; ".join(dict.fromkeys(obstacles))
        if not self.best:
            return Solution({}, not_converged(f"{reason}, before any run had finished"))
        _, solution, error = self.best
        return Solution(solution.variables, not_converged(f"estimated error {error:.1e}; {reason}"), [], solution.notes)


def _outlay(lane: Lane, proposal: Proposal) -> float:
    return lane.spent + proposal.seconds + proposal.foreseen
