"""Leakage as a rank.

With the multipliers fixed, all that a party sees is linear in the inputs and the randomness, and
`linear_views.py` finds that matrix. Eliminating the randomness leaves exactly the combinations of
inputs that a coalition can compute.
"""

from collections.abc import Collection, Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.audit.histories import History
from flwr_fsl.audit.linear_views import find_views
from flwr_fsl.audit.observation import PUBLIC
from flwr_fsl.audit.scenario import ROWS, client_names, play
from flwr_fsl.audit.spans import Matrix, eliminate, rank
from flwr_fsl.audit.variables import Origin, Values
from flwr_fsl.coding.field import MERSENNE_31
from flwr_fsl.errors import InputError
from flwr_fsl.protocol.messages import Setup

_MOST_VARIABLES = 5000
# Among a client's inputs of one round, the loss comes after the increments.
_INCREMENTS = slice(None, -1)
_LOSS = -1


class ModelLeak(NamedTuple):
    """How many symbols a coalition learns, apart from the losses."""

    of_one_version: int  # of the version of the model of which it learns most
    in_all: int


class Recording:
    """What each party sees in one history, as linear functions of the variables.

    The *inputs* are the first variables: the initial model, and then the clients' increments and
    losses. A *combination* is a row with a coefficient for each input.
    """

    def __init__(self, setup: Setup, history: type[History]) -> None:
        self.setup = setup
        self.history = history
        self.clients = client_names(setup, history)
        self.width = setup.segments[0].width
        self.rounds = history.rounds

        # A first run, with every variable at zero, finds out which variables there are.
        self._origins: list[Origin] = []
        self._is_input: list[bool] = []
        self.observed = play(setup, history, assign=self._note_variables)
        if len(self._origins) > _MOST_VARIABLES:
            raise InputError(
                f"The smallest instance of these parameters has {len(self._origins)} variables, "
                f"and the audit takes {_MOST_VARIABLES}. Audit a lower E, J, A, N or min_clients."
            )
        self._views_at_zero = self.observed.joined_views()

        # Each input by itself is a combination.
        self._input_count = int(np.count_nonzero(self._is_input))
        inputs = np.eye(self._input_count, dtype=np.int64)
        model_symbols = ROWS * self.width
        # This has the shape (model symbols, inputs).
        self._initial_model = inputs[:model_symbols]
        # This has the shape (rounds, clients, width + 1, inputs).
        self._client_inputs = inputs[model_symbols:].reshape(
            self.rounds, len(self.clients), self.width + 1, self._input_count
        )

    @cached_property
    def views(self) -> dict[str, Matrix]:
        """By party, a row for each varying word that it sees, and a column for each variable."""
        # The largest coefficients are in what a helper sends for a repair, which is ψᵢᵀΩψⱼ. Each ψ
        # has entries up to N to the power D − 1, and most symbols stand twice in Ω.
        parameters = self.setup.parameters
        largest_entry = parameters.N ** (parameters.D - 1)
        return find_views(
            self._change_at,
            variables=len(self._origins),
            inputs=self._input_count,
            likely_bound=2 * largest_entry**2,
        )

    def known(self, coalition: Iterable[str]) -> Matrix:
        """A basis of the combinations that these parties and the coordinator can compute."""
        is_randomness = ~np.array(self._is_input)
        return eliminate(self._seen(coalition), is_randomness)[:, : self._input_count]

    def of_streams(self, coalition: Iterable[str], seeds: Collection[bytes]) -> int:
        """How many symbols a coalition learns of these seeds' streams, if it lacks the seeds."""
        is_other = np.array([origin not in seeds for origin in self._origins])
        return len(eliminate(self._seen(coalition, withheld=seeds), is_other))

    def model(self, round: int) -> Matrix:
        """The model after this round, with a combination for each of its symbols."""
        model = self._initial_model.copy()
        for earlier in range(1, round + 1):
            # Clients train only the first row.
            model[: self.width] += self._sum(earlier)[_INCREMENTS]
        return model

    def beyond(self, coalition: Sequence[str], last_model: int | None = None) -> int:
        """How many symbols a coalition learns beyond those that it may know.

        It may know its own inputs, each round's mean loss, and the model up to the round
        `last_model`, which is by default the last.
        """
        if last_model is None:
            last_model = self.rounds
        is_member = [client in coalition for client in self.clients]
        own_inputs = self._client_inputs[:, is_member].reshape(-1, self._input_count)
        losses = np.stack([self._sum(round)[_LOSS] for round in range(1, self.rounds + 1)])
        models = [self.model(round) for round in range(last_model + 1)]
        allowed = np.concatenate([own_inputs, losses, *models])
        return rank(self.known(coalition), allowed) - rank(allowed)

    def of_model(self, coalition: Sequence[str]) -> ModelLeak:
        """What a coalition learns of the model's versions and of the increments."""
        is_loss = _inputs_in(self._client_inputs[:, :, _LOSS])
        known = eliminate(self.known(coalition), is_loss)
        by_version = []
        for round in range(self.rounds + 1):
            model = self.model(round)
            # This is the dimension of the intersection of the two spaces.
            by_version.append(len(known) + len(model) - rank(known, model))
        return ModelLeak(of_one_version=max(by_version), in_all=len(known))

    def of_few(self, coalition: Sequence[str], sets: Iterable[Sequence[int]]) -> int:
        """The most that a coalition learns of any one of these sets of clients alone.

        The sets hold places in `clients`. The coalition is also given the initial model.
        """
        known = self.known(coalition)
        # Whoever has the initial model can take it out of every combination.
        known[:, : len(self._initial_model)] = 0
        learned = []
        for clients in sets:
            is_theirs = _inputs_in(self._client_inputs[:, list(clients)])
            learned.append(len(eliminate(known, ~is_theirs)))
        return max(learned)

    def _seen(self, coalition: Iterable[str], withheld: Collection[bytes] = ()) -> Matrix:
        """A row for each variable that a coalition knows, and for each word that it sees."""
        parties = {*coalition, PUBLIC}
        bodies: list[bytes] = []
        for party in parties:
            bodies += self.observed.bodies[party]
        known_seeds = self.observed.seeds.known(parties, bodies).difference(withheld)
        known_origins = parties | known_seeds

        is_known = [origin in known_origins for origin in self._origins]
        known_variables = np.eye(len(self._origins), dtype=np.int64)[is_known]
        views = [self.views[party] for party in parties if party in self.views]
        return np.concatenate([known_variables, *views])

    def _note_variables(self, origin: Origin, count: int, *, is_input: bool) -> Values:
        self._origins += [origin] * count
        self._is_input += [is_input] * count
        return np.zeros(count, np.int64)

    def _sum(self, round: int) -> Matrix:
        """The total of the inputs of the clients that a round summed, as (width + 1, inputs)."""
        is_summed = [client in self.observed.sums[round - 1] for client in self.clients]
        total: Matrix = self._client_inputs[round - 1, is_summed].sum(axis=0)
        return total

    def _change_at(self, point: Values) -> dict[str, Values]:
        """How each party's view differs from that at zero, when the variables are `point`."""
        remaining = iter(point)

        def next_values(origin: Origin, count: int, *, is_input: bool) -> Values:
            return np.fromiter(remaining, np.int64, count)

        views = play(self.setup, self.history, assign=next_values).joined_views()
        return {
            party: (words - self._views_at_zero[party]) % MERSENNE_31
            for party, words in views.items()
        }


def _inputs_in(combinations: Matrix) -> NDArray[np.bool_]:
    """For each input, whether any of these combinations, of the shape (..., inputs), has it."""
    input_count = combinations.shape[-1]
    return np.asarray(combinations.reshape(-1, input_count).any(axis=0))
