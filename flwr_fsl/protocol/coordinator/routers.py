"""Which client routes each group of one attempt, and who takes over when one fails."""

from collections.abc import Collection

from flwr_fsl.protocol.messages import Groups


class Routers:
    """The routers of one attempt. Nobody routes two groups: the pad would cancel between them.

    `turn` shares the work out over the rounds. `unfit` is the round's set of clients whose
    routing did not arrive, to which this class adds.
    """

    def __init__(self, groups: Groups, turn: int, unfit: set[str]) -> None:
        self._unfit = unfit
        # Both are by group. The databases have closed a pending group for this router.
        self.pending: dict[int, str] = {}
        self.done: dict[int, str] = {}
        for index, group in enumerate(groups):
            fit = [client for client in group if client not in unfit]
            candidates = fit if fit else group
            if candidates:
                self.pending[index] = candidates[turn % len(candidates)]
        self._tried = {group: [router] for group, router in self.pending.items()}

        taken = unfit.union(self.pending.values())
        self._spare = [client for group in groups for client in group if client not in taken]
        self._pass_over: set[str] = set()

    def to_ask(self) -> dict[int, str]:
        """The pending routers, but for any that has just gone unheard and awaits its successor."""
        asked = {
            group: router for group, router in self.pending.items() if router not in self._pass_over
        }
        self._pass_over.clear()
        return asked

    def succeeded(self, routers: Collection[str]) -> None:
        for group, router in list(self.pending.items()):
            if router in routers:
                self.done[group] = self.pending.pop(group)

    def unheard(self, router: str) -> None:
        """This client said that it had routed, and the databases could not use what came."""
        self._unfit.add(router)
        self._pass_over.add(router)
        for group, done in list(self.done.items()):
            if done == router:
                self.pending[group] = self.done.pop(group)

    def successors(self) -> dict[int, str]:
        """A spare client for each pending group, or else its earlier routers in turn."""
        successors = {}
        for group in self.pending:
            tried = self._tried[group]
            successor = self._spare.pop() if self._spare else tried.pop(0)
            tried.append(successor)
            successors[group] = successor
        return successors
