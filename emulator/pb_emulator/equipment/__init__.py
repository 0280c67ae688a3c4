"""Emulated plugs, readers and generators, each served over its real protocol, for `pbctl agent`.

They are written from the makers' documents, with the behaviour that could trap a driver. They know
nothing of leases. All run on one asyncio loop.
"""
