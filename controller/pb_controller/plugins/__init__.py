"""Running a user's policy, so that nothing it does costs a slot.

    loading.py   from a name or a callable to a policy for `run_slot`
    timed.py     waits for an answer, within the timeout and the slot's deadline
    child.py     a policy given by name runs in a process of its own
    finding.py   imports that name; only the child process does

This guards against mistakes. It is no sandbox: a policy runs with the controller's rights.
"""
