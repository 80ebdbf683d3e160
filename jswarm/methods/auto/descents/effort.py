"""Which problems get a swarm of descents, and how large. That follows what an evaluation costs."""

from jswarm.core.problem import ProblemSpec
from jswarm.evaluation.cost import Cost
from jswarm.local.interface import Minimizer
from jswarm.local.lock_step.bfgs import ProjectedBFGS
from jswarm.local.lock_step.general import General
from jswarm.local.lock_step.interface import Stepper
from jswarm.local.lock_step.marquardt import Marquardt
from jswarm.local.needs import Needs
from jswarm.local.quasi_newton import bfgs
from jswarm.methods.auto.descents.state import Settings
from jswarm.runtime.blocks import power_of_two

# The operations that a design may take: those of each problem by itself, and in all.
_OWN_OPERATIONS, _ALL_OPERATIONS = 5e5, 4e7
_THRIFTY_DESIGN, _SMALLEST_DESIGN, _LARGEST_DESIGN = 96, 256, 2048
# Above the first, lanes do not run ahead of need. Above the second, a scalar is left to the serial
# searches, which spend fewest.
_THRIFTY_OPERATIONS, _MOST_OPERATIONS = 1e6, 3e7


def settings_for(
    spec: ProblemSpec, minimizer: Minimizer, width: int, cost: Cost | None
) -> Settings | None:
    """None if descents cannot lead, as with integers, noise, or a scalar in host mode."""
    needs = Needs(spec, minimizer)
    ignores_constraints = spec.n_constraints and not minimizer.constrained
    if spec.integers or spec.rounded or spec.noisy or spec.supplied.hessian or ignores_constraints:
        return None
    stepper: Stepper
    if needs.residuals:
        if cost is None and width > 1:
            return None
        stepper = Marquardt()
    elif cost is None or cost.operations > _MOST_OPERATIONS or needs.differences:
        return None
    else:
        stepper = ProjectedBFGS() if isinstance(minimizer, bfgs.BFGS) else General(spec, minimizer)

    most_evals, least = min(15_000 * max(spec.size, 2), 500_000), min(width, 1024) * (width > 1)
    fresh = max(16, least)
    if cost is None or cost.uneven or cost.operations > _THRIFTY_OPERATIONS:
        most_evals = most_evals // 16 + 200 * least
        return Settings(spec, stepper, _THRIFTY_DESIGN, 16, 16, fresh, least, most_evals, not least)
    size = min(_OWN_OPERATIONS / cost.own, _ALL_OPERATIONS / (cost.operations + 30 * spec.size))
    size = power_of_two(max(size, 4 * least), _SMALLEST_DESIGN, _LARGEST_DESIGN)
    groups = power_of_two(max(size // 64, least), 16, size // 4)
    return Settings(spec, stepper, size, groups, 32, fresh, least, most_evals + 400 * least, False)
