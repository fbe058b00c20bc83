"""Which covariance a level has."""

from jaxmfgp._covariance import categorical
from jaxmfgp._covariance.covariance import Covariance, assemble
from jaxmfgp._data.level_data import LevelData


def covariance_of(level: LevelData) -> Covariance:
    optional = {"warps", "noise_coefs", "roughness", *["link"] * (level.index > 0)}
    optional |= categorical.parameter_names(level)
    return assemble(level.requested.kernel, optional if level.is_structured else ())
