"""Writes the files that a study is asked for, and refuses early those that cannot be written."""

import json

from parlss.core.errors import InputError
from parlss.core.options import Options
from parlss.model.simulation import Simulation
from parlss.model.system import System
from parlss.results.figure import require_plot_format
from parlss.results.optimum import Fit, Minimum
from parlss.results.result import Result, save
from parlss.results.shadow import Shadow
from parlss.runtime.atomic import require_writable
from parlss.runtime.team import Team


def check_request(model: System, options: Options, writes_files: bool) -> None:
    """Refuse a model with nothing to differentiate, and files that could not be written."""
    if not model.objectives and not isinstance(model, Simulation):
        raise InputError("the model has no objective; name at least one in `objectives`")
    if not model.params:
        raise InputError("the model has no parameters; give it `params` to differentiate in")
    require_destinations(options, writes_files)


def require_destinations(options: Options, writes_files: bool) -> None:
    """Refuse, before any work, a file that could not be written."""
    if options.plot:
        require_plot_format(options.plot)
    for path in (options.output, options.plot):
        if path and writes_files:
            require_writable(path)


def deliver(found: Result | Shadow | Fit | Minimum, options: Options, team: Team) -> None:
    """Collective. Print the JSON, and write the file and the plot, where the options ask."""
    if options.json and team.is_first:
        print(json.dumps(found.to_dict()), flush=True)
    if options.output and isinstance(found, Result):  # whose fields come from all the ranks
        save(found, options.output, options.fields, team)
    with team.together(alarm=False):
        if options.output and team.is_first and not isinstance(found, Result):
            found.save(options.output)
        if options.plot and team.is_first:
            found.plot(options.plot)
