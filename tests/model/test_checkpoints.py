import numpy as np

from distheat.core.storage import Folder
from distheat.model.checkpoints import Checkpoint
from distheat.settings.model import TrainSettings


def validations(losses):
    checkpoint = Checkpoint()
    for loss in losses:
        checkpoint.step += 10
        checkpoint.losses = [1.0, 2.0]
        checkpoint.state = {"average/kernel": np.array(checkpoint.step), "optimiser/count": np.array(7)}
        checkpoint.validated(loss)
        yield checkpoint


def test_training_stops_when_the_loss_stops_falling_and_keeps_the_best():
    seen = [(one.ends(TrainSettings(patience=2)), one.best["kernel"]) for one in validations([5, 6, 3, 3, 4])]
    assert seen == [(False, 10), (False, 10), (False, 30), (False, 30), (True, 30)]


def test_a_damaged_checkpoint_is_named_and_the_one_before_is_used(tmp_path):
    for checkpoint in validations([5, 4, 3]):
        checkpoint.save(Folder(tmp_path))
    older, newest = sorted(tmp_path.iterdir())
    newest.write_bytes(newest.read_bytes()[:-50])
    said = []
    resumed = Checkpoint.latest(Folder(tmp_path), said.append)
    assert (resumed.step, resumed.best, resumed.state["optimiser/count"]) == (20, {"kernel": 20}, 7)
    assert resumed.history[-1] == {"step": 20, "train_loss": 1.5, "validation_loss": 4}
    assert newest.name in said[0]

    older.write_bytes(b"")
    assert Checkpoint.latest(Folder(tmp_path), said.append).step == 0
