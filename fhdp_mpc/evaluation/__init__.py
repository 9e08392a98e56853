"""Playing, comparing, saving and drawing episodes."""

import sys

from fhdp_mpc.evaluation.former_names import FormerNames

sys.meta_path.append(FormerNames())
