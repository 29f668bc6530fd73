"""A federation's life, on loopback, with only the commands that docs/deployment.md has a user type.

    python -m experiments.story

Three shops train a recommender on their own files, as `flwr-fsl client`, with a SuperLink and four
database servers. Ten items and a fourth shop arrive, and training goes on. One shop leaves. The
owner exports the model, and the first shop, none of whose users has chosen a new item, recommends
to each the new item that their like have chosen elsewhere. No server or client is ever restarted.
"""

import json
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from experiments.federation import Federation
from experiments.loopback import Loopback

TASTES = ("tea", "coffee")
# These count the items of each taste, and the users of each taste in a shop.
OLD_ITEMS = 10
ALL_ITEMS = 15
USERS = 20
ITEMS_OF_A_USER = 6
# This is the number of the one new item of each taste that anybody chooses.
NOVELTY = 11
# Each of the three runs ends after this round.
BEFORE_GROWTH = 6
BEFORE_LEAVING = 12
LAST_ROUND = 14
TOP = 3

FIRST_SHOP = "client-0"
LEAVER = "client-2"
NEWCOMER = "client-3"


class Story:
    """Each method is one part of the story, and adds its verdicts to `checks`."""

    def __init__(self, loopback: Loopback) -> None:
        self.loopback = loopback
        self.folder = loopback.folder
        self.federation = Federation(loopback, "servers")
        self.checks: dict[str, bool] = {}

    def three_shops_train(self) -> None:
        self._write_catalogue(OLD_ITEMS)
        for shop in self.federation.client_names:
            self._write_purchases(shop)
            self._start_client(shop)
        trained = self._train(f"rounds={BEFORE_GROWTH}")
        self.checks["three clients train on their own files"] = trained[-1] == 3

    def items_and_a_shop_arrive(self) -> None:
        self._write_catalogue(ALL_ITEMS)
        for shop in "client-1", LEAVER, NEWCOMER:
            self._write_purchases(shop, also=(NOVELTY,))
        self.federation.fsl("keygen", f"{NEWCOMER}.key")
        self._change_members("add-client", NEWCOMER)
        self._start_client(NEWCOMER)
        trained = self._train(f"rounds={BEFORE_LEAVING}", "resume=true", "grow=true", "clients=4")
        self.checks["a fourth client joins, and training goes on"] = trained[-1] == 4

    def a_shop_leaves(self) -> None:
        """Its client is left running, so only the federation file keeps it out."""
        self._change_members("remove-client", LEAVER)
        trained = self._train(f"rounds={LAST_ROUND}", "resume=true")
        since_leaving = trained[BEFORE_LEAVING:]
        self.checks["the others train without a removed client"] = set(since_leaving) == {3}

    def the_first_shop_recommends(self) -> None:
        table = self.federation.export("run")["item.weight"]
        self.checks["the export has the new rows"] = len(table) == len(TASTES) * ALL_ITEMS

        client = [f"--data={FIRST_SHOP}.csv", f"--state={FIRST_SHOP}"]
        best_by_user: dict[str, list[str]] = {}
        for user, item, _ in self._recommend(*client):
            best_by_user.setdefault(user, []).append(item)
        for taste in TASTES:
            lists = [best_by_user[user] for user in _users(FIRST_SHOP, taste)]
            history = [f"{taste}-{number}" for number in range(1, ITEMS_OF_A_USER + 1)]
            lists.append([item for item, _ in self._recommend("--history", *history)])
            print(f"For {_users(FIRST_SHOP, taste)[0]}: {', '.join(lists[0])}")
            # Nine of the ten new items are wrong: the other taste's, and those that nobody chose.
            are_right = [_new_ones_in(best) == [f"{taste}-{NOVELTY}"] for best in lists]
            self.checks[f"of the new items, {taste} drinkers get just theirs"] = all(are_right)

    def the_coordinator_knows_no_user(self) -> None:
        coordinators_files = [*self.folder.glob("run/**/*"), self.folder / "superlink.log"]
        user = _users(FIRST_SHOP, TASTES[0])[0].encode()
        holders = [file for file in coordinators_files if _has(file, user)]
        is_findable = _has(self.folder / f"{FIRST_SHOP}.csv", user)
        self.checks["the coordinator's files name no user"] = is_findable and not holders

    def _write_catalogue(self, items: int) -> None:
        """Sorted as text, the new ids come between the old ones, which must keep their rows."""
        ids = [f"{taste}-{number}" for taste in TASTES for number in range(1, items + 1)]
        (self.folder / "items.txt").write_text("\n".join(sorted(ids)) + "\n")

    def _write_purchases(self, shop: str, also: tuple[int, ...] = ()) -> None:
        """Each user has some old items of their taste, and its items whose numbers are `also`."""
        lines = ["user,item"]
        for taste in TASTES:
            for place, user in enumerate(_users(shop, taste)):
                old = [(place + step) % OLD_ITEMS + 1 for step in range(ITEMS_OF_A_USER)]
                lines += [f"{user},{taste}-{number}" for number in (*old, *also)]
        (self.folder / f"{shop}.csv").write_text("\n".join(lines) + "\n")

    def _start_client(self, shop: str) -> None:
        files = f'fsl-data="{self.folder}/{shop}.csv" fsl-state="{self.folder}/{shop}"'
        self.loopback.client(shop, f"{self.loopback.member_config(shop)} {files}")

    def _change_members(self, action: str, shop: str) -> None:
        self.federation.fsl("federation", action, "federation.toml", f"--client={shop}.pub")

    def _train(self, *overrides: str) -> list[int]:
        """Start or resume the run. Returns how many clients trained in each of its rounds."""
        usual = ["data=catalogue", "data.path=items.txt", "clients=3", "eval_every=0"]
        if not self.federation.train("run", [*self.federation.overrides, *usual, *overrides], {}):
            raise SystemExit(self.loopback.report(self.checks | {"the run finished": False}))
        lines = (self.folder / "run/metrics.jsonl").read_text().splitlines()
        return [json.loads(line)["clients"] for line in lines]

    def _recommend(self, *options: str) -> list[list[str]]:
        """The cells of each row below the headings."""
        printed = self.federation.fsl("recommend", "model.pt", f"--top={TOP}", *options).stdout
        return [line.split() for line in printed.splitlines()[1:]]


def _users(shop: str, taste: str) -> list[str]:
    return [f"{shop}-{taste}-fan-{number}" for number in range(1, USERS + 1)]


def _new_ones_in(items: list[str]) -> list[str]:
    return [item for item in items if int(item.rpartition("-")[2]) > OLD_ITEMS]


def _has(file: Path, text: bytes) -> bool:
    return file.is_file() and text in file.read_bytes()


def main() -> int:
    with tempfile.TemporaryDirectory(prefix="fsl-") as scratch, ExitStack() as stack:
        story = Story(Loopback(Path(scratch), stack))
        story.three_shops_train()
        story.items_and_a_shop_arrive()
        story.a_shop_leaves()
        story.the_first_shop_recommends()
        story.the_coordinator_knows_no_user()
        return story.loopback.report(story.checks)


if __name__ == "__main__":
    sys.exit(main())
