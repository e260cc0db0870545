"""The three ways to turn a fused track's members into its estimate."""

from collections.abc import Sequence

from stonesoup.predictor import Predictor

from ..functions.densities import Mixture
from ..functions.modes import labelled, merge_by_mode, origins
from ..functions.product import CHAIN_COMPONENTS
from ..functions.reduction import merge_down
from ..fuser import Fuser, NaiveFuser
from ..types.warning import warn
from ._fusion import add_tracklets, fuse_groups
from ._picture import Picture, by_moments
from ._records import Entry, Estimate, Member

STRATEGIES = ("fresh", "recursive", "tracklet")


class Estimator:
    def __init__(
        self,
        picture: Picture,
        predictor: Predictor,
        fuser: Fuser,
        strategy: str,
        independent_starts: bool,
    ) -> None:
        self.picture, self.predictor, self.fuser = picture, predictor, fuser
        self.strategy, self.independent_starts = strategy, independent_starts

    def estimate_all(self) -> list[tuple[Entry, Estimate, list[Estimate]]]:
        """Renew every entry's estimate. Returns each with its fused density and its inputs."""
        fresh = self.strategy == "fresh"
        entries = list(self.picture.entries.values())
        wanted = [None if fresh and entry.members else entry.base for entry in entries]
        jobs = []
        for entry, base in zip(entries, self.picture.predicted(self.predictor, wanted)):
            members = [m for m in entry.members.values() if m.pending or base is None]
            members.sort(key=lambda member: str(member.source))
            inputs = ([base] if base else []) + [member.current for member in members]
            if inputs:
                jobs.append((entry, members, inputs))
            else:
                del self.picture.entries[entry.serial]
        groups = [_labelled(inputs) for _, _, inputs in jobs]
        if fresh:
            results = fuse_groups(self.fuser, groups)
        else:
            results = self._in_turn(groups, [members for _, members, _ in jobs])
        finished = []
        for (entry, members, inputs), group, result in zip(jobs, groups, results):
            if isinstance(result, Exception):
                names = " and ".join(member.name for member in members)
                warn(f"{names} could not be fused ({result}). One estimate is used alone.")
                result = group[0]
            self._remember(entry, members, inputs, result)
            finished.append((entry, result, inputs))
        return finished

    def _in_turn(
        self, groups: Sequence[list[Estimate]], members: Sequence[list[Member]]
    ) -> list[Estimate | Exception]:
        """Fuse each report into the central track, one after another."""
        running: list = [group[0] for group in groups]
        for turn in range(1, max(map(len, groups), default=0)):
            due = {
                i: members[i][turn - len(group)]
                for i, group in enumerate(groups)
                if turn < len(group) and isinstance(running[i], Estimate)
            }
            done = {}
            if self.strategy == "tracklet":
                done = self._tracklets(running, due)
            rest = [i for i in due if i not in done]
            pairs = [[_capped(running[i]), groups[i][turn]] for i in rest]
            done.update(zip(rest, fuse_groups(self.fuser, pairs)))
            for i, result in done.items():
                running[i] = result
        return running

    def _tracklets(
        self, central: list[Estimate], due: dict[int, Member]
    ) -> dict[int, Estimate | Exception]:
        """Results for the reports whose new information can be told apart."""
        # Another centre's news may be our own, come back.
        due = {i: member for i, member in due.items() if not member.relayed}
        previous = self.picture.predicted(self.predictor, [m.previous for m in due.values()])
        triples = {
            i: [by_moments(each) for each in (central[i], member.current, before)]
            for (i, member), before in zip(due.items(), previous)
            if before is not None
        }
        added = zip(triples, add_tracklets(list(triples.values())))
        done: dict = {i: result for i, result in added if isinstance(result, Estimate)}
        first = [i for i, member in due.items() if member.first and self.independent_starts]
        pairs = [[by_moments(central[i]), by_moments(due[i].current)] for i in first]
        return done | dict(zip(first, fuse_groups(NaiveFuser(), pairs)))

    def _remember(
        self, entry: Entry, members: list[Member], inputs: list[Estimate], result: Estimate
    ) -> None:
        kept = result.mixture
        for member in entry.members.values():
            member.origin = None
        if kept.size > 1 or kept.labels is not None:
            shares = origins(kept, [each.mixture.size for each in inputs])
            for member, share in zip(members, shares[len(inputs) - len(members) :]):
                member.origin = share
            if self.strategy != "fresh":
                # A central track must not grow, so it keeps the modes of its first mixture.
                lead = max(range(len(inputs)), key=lambda i: inputs[i].mixture.size > 1)
                kept = merge_by_mode(kept, shares[lead], inputs[lead].mixture.weights)
            kept = Mixture(*kept[:3])
        entry.estimate = result._replace(mixture=kept).filled(self.picture.filling)


def _capped(estimate: Estimate) -> Estimate:
    return estimate._replace(mixture=merge_down(estimate.mixture, CHAIN_COMPONENTS))


def _labelled(estimates: list[Estimate]) -> list[Estimate]:
    if all(len(estimate.mixture.means) == 1 for estimate in estimates):
        return estimates
    mixtures = labelled([estimate.mixture for estimate in estimates])
    return [each._replace(mixture=mixture) for each, mixture in zip(estimates, mixtures)]
