"""Playing, comparing, saving and drawing episodes."""

from fhdp_mpc.storage.names import stand_in_for

stand_in_for("fhdp_mpc.evaluation.players", "fhdp_mpc.evaluation.statistics")
