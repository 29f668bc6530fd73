"""Which client routes each group of one attempt, and who takes over when one fails."""

from collections.abc import Collection

from flwr_fsl.protocol.messages import Groups


class Routers:
    """Nobody routes two groups: the pad would cancel between them."""

    def __init__(self, groups: Groups, turn: int, unfit: set[str]) -> None:
        self._unfit = unfit
        self.pending: dict[int, str] = {}  # the databases have closed the group for this router
        self.done: dict[int, str] = {}
        for index, group in enumerate(groups):
            if fit := [client for client in group if client not in unfit] or group:
                self.pending[index] = fit[turn % len(fit)]
        self._tried = {group: [router] for group, router in self.pending.items()}
        chosen = set(self.pending.values())
        self._spare = [c for group in groups for c in group if c not in chosen and c not in unfit]
        self._pass_over: set[str] = set()

    def to_ask(self) -> dict[int, str]:
        asked = {g: router for g, router in self.pending.items() if router not in self._pass_over}
        self._pass_over.clear()
        return asked

    def succeeded(self, routers: Collection[str]) -> None:
        self.done |= {group: router for group, router in self.pending.items() if router in routers}
        self.pending = {g: router for g, router in self.pending.items() if router not in routers}

    def unheard(self, router: str) -> None:
        """It said that it had routed, and the databases could not use what came."""
        self._unfit.add(router)
        self._pass_over.add(router)
        for group in [group for group, done in self.done.items() if done == router]:
            self.pending[group] = self.done.pop(group)

    def successors(self) -> dict[int, str]:
        """A spare client for each pending group, or else its earlier routers in turn."""
        for group in self.pending:
            tried = self._tried[group]
            tried.append(self._spare.pop() if self._spare else tried.pop(0))
        return {group: self._tried[group][-1] for group in self.pending}
