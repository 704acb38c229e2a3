"""Nonlinear filtering with score-based diffusion models. `__all__` is the public API."""

import ast as _ast
import importlib as _importlib
import inspect as _inspect
import sys as _sys
from typing import TYPE_CHECKING

__version__ = "0.3.0"

if TYPE_CHECKING:
    from scorefilter.api import assimilate as assimilate
    from scorefilter.app.density import load_density as load_density
    from scorefilter.diffusion.denoisers import Denoiser as Denoiser
    from scorefilter.diffusion.guidance.base import Guidance as Guidance
    from scorefilter.diffusion.guidance.damped import DampedGuidance as DampedGuidance
    from scorefilter.diffusion.guidance.dps import DPSGuidance as DPSGuidance
    from scorefilter.diffusion.guidance.moment import MomentGuidance as MomentGuidance
    from scorefilter.diffusion.losses import denoising_loss as denoising_loss
    from scorefilter.diffusion.losses import sliced_loss as sliced_loss
    from scorefilter.diffusion.samplers import euler_sampler as euler_sampler
    from scorefilter.diffusion.samplers import exponential_sampler as exponential_sampler
    from scorefilter.diffusion.schedules import CosineSchedule as CosineSchedule
    from scorefilter.diffusion.schedules import LinearSchedule as LinearSchedule
    from scorefilter.diffusion.schedules import Schedule as Schedule
    from scorefilter.errors import FilterError as FilterError
    from scorefilter.errors import FilterWarning as FilterWarning
    from scorefilter.errors import InputError as InputError
    from scorefilter.filters.base import Filter as Filter
    from scorefilter.filters.base import State as State
    from scorefilter.filters.conditional.filter import ConditionalFilter as ConditionalFilter
    from scorefilter.filters.ensemble.enkf import EnKF as EnKF
    from scorefilter.filters.ensemble.hybrid import HybridEnKF as HybridEnKF
    from scorefilter.filters.ensemble.iterative import IterativeEnKF as IterativeEnKF
    from scorefilter.filters.ensemble.letkf import LETKF as LETKF
    from scorefilter.filters.free import FreeRun as FreeRun
    from scorefilter.filters.kalman import KalmanFilter as KalmanFilter
    from scorefilter.filters.particle.auxiliary import (
        AuxiliaryParticleFilter as AuxiliaryParticleFilter,
    )
    from scorefilter.filters.particle.bootstrap import BootstrapFilter as BootstrapFilter
    from scorefilter.filters.published.ensf import EnSF as EnSF
    from scorefilter.filters.score.filter import ScoreFilter as ScoreFilter
    from scorefilter.filters.score.paper import PaperFilter as PaperFilter
    from scorefilter.fitting.fit import Fit as Fit
    from scorefilter.fitting.fit import fit as fit
    from scorefilter.geometry.fields import Fields as Fields
    from scorefilter.geometry.grid import Grid as Grid
    from scorefilter.geometry.points import Points as Points
    from scorefilter.io.fields.unflatten import as_fields as as_fields
    from scorefilter.io.records import read_records as read_records
    from scorefilter.io.tables import read_table as read_table
    from scorefilter.models.builtin.basin import basin as basin
    from scorefilter.models.builtin.bearing import bearing as bearing
    from scorefilter.models.builtin.double_well import double_well as double_well
    from scorefilter.models.builtin.kuramoto import kuramoto as kuramoto
    from scorefilter.models.builtin.linear import linear as linear
    from scorefilter.models.builtin.lorenz63 import lorenz63 as lorenz63
    from scorefilter.models.builtin.lorenz96 import lorenz96 as lorenz96
    from scorefilter.models.builtin.sqg import sqg as sqg
    from scorefilter.models.model import Model as Model
    from scorefilter.models.parameters import estimate_parameters as estimate_parameters
    from scorefilter.models.simulators.black_box import from_numpy as from_numpy
    from scorefilter.models.simulators.command import from_command as from_command
    from scorefilter.models.simulators.labelled import from_xarray as from_xarray
    from scorefilter.networks.choice import Network as Network
    from scorefilter.observations.likelihood import Likelihood as Likelihood
    from scorefilter.offline.cycle import analyse as analyse
    from scorefilter.online import OnlineFilter as OnlineFilter
    from scorefilter.report.figures import save_figures as save_figures
    from scorefilter.run.assimilation import Step as Step
    from scorefilter.verification.comparison import compare as compare
    from scorefilter.verification.departures import feedback_statistics as feedback_statistics
    from scorefilter.verification.feedback import feedback as feedback
    from scorefilter.verification.summary import summarise as summarise
else:
    # The public names are listed once, above, where editors and type checkers read them. Each is
    # imported on first use, so that `scorefilter --help` does not wait for torch.
    _HOMES = {
        node.names[0].name: node.module
        for node in _ast.walk(_ast.parse(_inspect.getsource(_sys.modules[__name__])))
        if isinstance(node, _ast.ImportFrom) and node.module.startswith("scorefilter.")
    }
    __all__ = sorted(_HOMES)

    def __getattr__(name):
        if name not in _HOMES:
            raise AttributeError(f"module 'scorefilter' has no attribute {name!r}")
        return getattr(_importlib.import_module(_HOMES[name]), name)

    def __dir__():
        return [*__all__, "__version__"]
