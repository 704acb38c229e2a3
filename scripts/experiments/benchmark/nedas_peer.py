"""Time NEDAS's LETKF. Its own Python runs this file, so it imports nothing of ours."""

import sys
import time
from pathlib import Path

import numpy as np


def main(folder: Path) -> None:
    """Analyse job.npz in `folder`, and write the mean and the seconds to result.npz.

    Only its compiled analysis of each column is timed: not compiling, files or finding records.
    """
    from NEDAS.assim_tools.assimilators.ETKF.core import local_analysis_main
    from NEDAS.assim_tools.localization.distance_based import gaspari_cohn_func, step_func
    from scipy.spatial import KDTree

    job = dict(np.load(folder / "job.npz"))
    x, places, reach = job["members"], job["places"], 2 * float(job["radius"])
    tree, eye, level, seconds = KDTree(places), np.eye(len(x)), np.zeros(x.shape[1]), []
    for j, i in np.ndindex(x.shape[2:]):
        near = np.array(tree.query_ball_point([j, i], reach), int)
        # It multiplies the anomalies by the taper, where we multiply the precision.
        weight = gaspari_cohn_func(np.hypot(*(places[near] - [j, i]).T), reach)
        near, weight = near[weight > 0], np.sqrt(weight[weight > 0])
        column, ones = x[..., j, i].copy(), np.ones(len(near))
        records = job["predicted"][:, near], job["value"][near], job["error"][near], weight
        unlocalised = (level, 0 * ones, ones, step_func) * 2
        impact, began = np.ones((len(near), len(level))), time.process_time()
        local_analysis_main(column, *records, *unlocalised, impact, eye, len(near) > 4 * len(x))
        seconds.append(time.process_time() - began)
        x[..., j, i] = column
    np.savez(folder / "result.npz", mean=x.mean(0), seconds=np.mean(seconds[1:]) * len(seconds))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
