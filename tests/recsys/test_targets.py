"""How a test file, or a part of the training file, becomes the test set."""

from types import SimpleNamespace

import pytest

from flwr_fsl.errors import InputError
from flwr_fsl.experiment.config.data import load_dataset
from flwr_fsl.experiment.config.settings import Data
from tests.recsys.files import json_lines, notes, parquet, zipped

TRAIN = "user,item\nann,tea\nann,jam\nbob,tea\nbob,egg\ncy,fig\n"
TEST = "user,item\nbob,jam\nann,egg\nann,fig\n"
WANTED = {"ann": ["egg", "fig"], "bob": ["jam"]}
LISTS = "0 15 16 17 18 19\n1 16 17\n2 15 17 18 19 20 21\n3 19 15 16\n"


@pytest.fixture
def load(tmp_path):
    """Loads the dataset of files with this content. Keys are those of `data`."""

    def load(train=TRAIN, test=None, **keys):
        for key, content in ("path", train), ("test_path", test):
            if content is not None:
                path = tmp_path / f"{key}-{len(list(tmp_path.iterdir()))}"
                path.write_bytes(content.encode() if isinstance(content, str) else content)
                keys[key] = str(path)
        defaults = {"name": "file", "min_rating": None, "max_users": None, "holdout": "test"}
        settings = SimpleNamespace(data=Data(**defaults | keys), output_dir=tmp_path, resume=False)
        return load_dataset(settings)

    return load


def by_user(dataset, offsets, items):
    ids = [dataset.item_ids[item] for item in items]
    lists = {user: ids[offsets[n] : offsets[n + 1]] for n, user in enumerate(dataset.user_ids)}
    return {user: sorted(found) for user, found in lists.items() if found}


def targets(dataset):
    return by_user(dataset, dataset.targets.offsets, dataset.targets.items)


def trained(dataset):
    return by_user(dataset, dataset.offsets, dataset.history)


COLUMNS = {"item": ["jam", "egg", "fig"], "user": ["bob", "ann", "ann"]}
LAYOUTS = {
    "csv": TEST,
    "parquet": parquet(COLUMNS),
    "json": json_lines(COLUMNS),
    "item lists": 'user;items\nbob;["jam"]\nann;["egg","fig"]\n',
    "zip": zipped({"rows.csv": TEST}),
    "zip of both": zipped({"train.csv": TRAIN, "test.csv": TEST}),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_all_of_the_training_file_trains_and_the_test_file_has_any_layout(load, layout):
    dataset = load(test=LAYOUTS[layout])
    assert trained(dataset) == {"ann": ["jam", "tea"], "bob": ["egg", "tea"], "cy": ["fig"]}
    assert targets(dataset) == WANTED


def test_rows_that_training_lacks_are_counted_and_number_nothing(load):
    dataset = load(test="user,item\ndee,tea\ndee,nut\ncy,nut\nann,tea\nann,egg\nann,egg\n")
    assert (dataset.user_ids, dataset.item_ids) == (load().user_ids, load().item_ids)
    assert (targets(dataset), dataset.targets.counts.tolist()) == ({"ann": ["egg"]}, [2, 0, 1])
    assert dataset.target_facts == {
        "holdout": "test",
        "users": 2,
        "interactions": 3,
        "unknown_user": 2,
        "unknown_item": 1,
        "also_in_training": 1,
    }
    assert "Test file: Dropped 1 repeats" in notes(dataset)
    assert "a user that training lacks (2) are left out" in notes(dataset)


def test_ratings_and_labels_filter_the_test_rows_too(load):
    train = "user,item,rating\nann,tea,5\nbob,jam,5\nbob,egg,4\n"
    rated = "user,item,rating\nann,jam,2\nann,egg,4\n"
    assert targets(load(train, rated, min_rating=4)) == {"ann": ["egg"]}
    clicks = "user,item,click\nann,jam,1\nann,egg,0\n"
    assert targets(load(train, clicks, min_rating=4)) == {"ann": ["jam"]}
    with pytest.raises(InputError, match="No row of the test file is left"):
        load(train, rated, min_rating=5)


@pytest.mark.parametrize(
    ("test", "wanted"),
    [
        ("0 20 21\n1 15 18\n", {"0": ["20", "21"], "1": ["15", "18"]}),
        ("0 20\n1 15 18\n2\n", {"0": ["20"], "1": ["15", "18"]}),
        ("0,20,5,881250949\n1,15,3,881250950\n", {"0": ["20"], "1": ["15"]}),
    ],
)
def test_short_lines_are_lists_if_the_training_file_has_lists(load, test, wanted):
    dataset = load(LISTS, test)
    assert targets(dataset) == wanted
    assert ("Unlike the training file" in notes(dataset)) == ("," in test)


@pytest.mark.parametrize(
    "names",
    [
        ("set.train.inter", "set.test.inter"),
        ("x/Training_set.csv", "x/Testing_set.csv"),
        ("train/rows.csv", "test/rows.csv"),
        ("train_test/train.csv", "train_test/test.csv"),
    ],
)
def test_a_zip_with_a_train_and_a_test_file_is_read(load, names):
    train, test = names
    dataset = load(zipped({test: TEST, train: TRAIN, "valid.csv": TEST, "README": "Hello"}))
    assert (targets(dataset), len(dataset.history)) == (WANTED, 5)
    assert "ignored 'valid.csv'." in notes(dataset)


def test_a_zip_with_one_clear_table_is_split_only_if_test_path_says_so(load):
    content = zipped({"ratings.csv": TRAIN, "train.txt": "1,7\n2,8\n", "test.txt": "1,8\n"})
    assert load(content).targets is None
    assert targets(load(content, content)) == {"1": ["8"]}


REFUSED = {
    "several tables.*data.test_path": (zipped({"train.csv": TRAIN, "latest.csv": TEST}), None),
    "no clear table.*data.test_path": (zipped({"train": "1", "test1": "1", "test2": "1"}), None),
    "test_path-1: line 5": (TRAIN, TEST + "cy\n"),
    "is a training row too": (TRAIN, TRAIN),
    "user 'tea' and item 'cy', and training with 'ann' and 'tea'": (TRAIN, "user,item\ntea,cy\n"),
    "In the test file: No row has the label 1": (TRAIN, "user,item,click\nann,egg,0\n"),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals_name_the_cause(load, message):
    with pytest.raises(InputError, match=message):
        load(*REFUSED[message])


def test_validation_takes_a_tenth_of_each_user_and_never_opens_the_test_file(load, tmp_path):
    sizes = {"a": 1, "b": 2, "c": 10, "d": 11, "e": 50}
    rows = "".join(f"{user},{item}\n" for user, size in sizes.items() for item in range(size))
    keys = {"train": f"user,item\n{rows}", "test_path": str(tmp_path / "missing")}
    with pytest.raises(InputError, match=r"no such file. Check data\.test_path"):
        load(**keys)

    dataset = load(**keys, holdout="validation")
    assert dataset.targets.counts.tolist() == [0, 1, 1, 2, 5]
    for user, size in sizes.items():
        both = trained(dataset)[user] + targets(dataset).get(user, [])
        assert sorted(map(int, both)) == list(range(size))
    assert targets(dataset)["e"] != ["45", "46", "47", "48", "49"]
    assert load(**keys, holdout="validation").digest() == dataset.digest()


def test_validation_can_take_the_last_items_by_time_or_else_by_the_file(load):
    keys = {"test": TEST, "holdout": "validation", "validation_items": "last"}
    rows = ["ann,tea,3", "bob,egg,9", "ann,jam,1", "ann,egg,2", "bob,tea,7", "ann,jam,2"]
    timed = "user,item,timestamp\n" + "\n".join(rows)
    assert targets(load(timed, **keys)) == {"ann": ["tea"], "bob": ["egg"]}
    untimed = "user,item\n" + "\n".join(row[:-2] for row in rows)
    assert targets(load(untimed, **keys)) == {"ann": ["jam"], "bob": ["tea"]}


def test_validation_does_not_read_the_test_file_of_a_zip(load):
    content = zipped({"train.csv": TRAIN, "test.csv": b"\0\0\0"})
    assert load(content, holdout="validation").target_facts["interactions"] == 2
