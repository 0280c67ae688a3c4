"""From a policy's name, or a callable, to the policy that `run_slot` takes."""

from collections.abc import Iterator
from contextlib import closing, contextmanager

from pb_controller.core.policies import BUILT_IN
from pb_controller.core.policies.base import Policy
from pb_controller.core.policies.user import NoAnswer, PolicyFunction, UserPolicy
from pb_controller.model.settings.site import Settings
from pb_proto.errors import InputError

# A built-in's name, `module:name`, `file.py:name`, an entry point's name, a function or a class.
PolicyChoice = str | PolicyFunction | type[PolicyFunction]


def open_policy(settings: Settings, choice: PolicyChoice | None = None) -> UserPolicy | None:
    """The user's policy, loaded and to be closed; None for a built-in one.

    `choice` replaces `control.policy`. Raises `InputError` if the policy cannot be loaded.
    """
    choice = settings.control.policy if choice is None else choice
    if isinstance(choice, str) and choice in BUILT_IN:
        return None
    # Imported late: most controllers run a built-in policy.
    from pb_controller.plugins.child import ChildProcess
    from pb_controller.plugins.finding import as_function, target_of
    from pb_controller.plugins.timed import InProcess, TimedRunner

    timeout_s = settings.control.policy_timeout_s
    if not isinstance(choice, str):
        return UserPolicy(name_of(choice), TimedRunner(InProcess(as_function(choice)), timeout_s))
    child = ChildProcess(target_of(choice), timeout_s)
    try:
        child.start()
    except NoAnswer as failure:
        raise InputError(f"the policy {choice} {failure}") from None
    return UserPolicy(choice, TimedRunner(child, timeout_s))


@contextmanager
def running_policy(settings: Settings, choice: PolicyChoice | None = None) -> Iterator[Policy]:
    """Any policy, built in or not, for the length of a block."""
    choice = settings.control.policy if choice is None else choice
    own = open_policy(settings, choice)
    if own is None:
        yield BUILT_IN[name_of(choice)]
        return
    with closing(own):
        yield own


def name_of(choice: PolicyChoice) -> str:
    if isinstance(choice, str):
        return choice
    return str(getattr(choice, "__name__", type(choice).__name__))
