import sys

from support.faultsim.schedule import run_schedule

run_schedule(int(sys.argv[1]), trace=print)
print("no violation")
