"""Find a policy by name."""

from enaam.controller.policies.base import Policy
from enaam.model.errors import InputError
from enaam.runtime.plugins import load_class

_BUILT_IN = {
    "always-on": "enaam.controller.policies.rules:AlwaysOn",
    "deta-r": "enaam.controller.policies.paper.policy:DetaR",
    "enaam": "enaam.controller.policies.paper.policy:Enaam",
    "enaam-plus": "enaam.controller.policies.plus.policy:EnaamPlus",
    "rules": "enaam.controller.policies.rules:Thresholds",
}
NAMES = tuple(_BUILT_IN)
DEFAULT, RULES = "enaam-plus", "rules"


def find_policy(policy: str | type[Policy]) -> type[Policy]:
    """The class for a built-in name, `module:Class` or `file.py:Class`."""
    if not isinstance(policy, str):
        return policy
    if policy not in _BUILT_IN and ":" not in policy:
        raise InputError(
            f"there is no policy {policy!r}. Use {', '.join(NAMES)}, or your own as file.py:Class."
        )
    return load_class(_BUILT_IN.get(policy, policy), Policy)


def policy_name(policy: str | type[Policy]) -> str:
    """What a policy is called in results."""
    return policy.rpartition(":")[2] if isinstance(policy, str) else policy.__name__
