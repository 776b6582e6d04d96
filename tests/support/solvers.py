"""A model's solver, for tests of its parts."""

from bigspatial.fit.options import FitOptions
from bigspatial.fit.variables import is_in_time, open_data, read_observations


def solver_for(model, data, value, **roles):
    options = FitOptions.of(model, {}, **roles)
    opened = open_data(model, data, value, options)
    observations = read_observations(opened, options, is_in_time(model, opened, None))
    return model.solver(len(opened.values))(model, observations, options.reuse)
