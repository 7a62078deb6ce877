"""An operator at a LinuxCNC machine: switch on, home, run programs, and switch off and on, at last in mid-move.

`linuxcnc.py` runs this with the system's Python, which has LinuxCNC's module. The arguments are the programs.
"""

# mypy: ignore-errors

import sys
import time
from collections.abc import Callable

import linuxcnc

PATIENCE = 20  # s, outside a program
linuxcnc.nmlfile = "machine.nml"
command, status, errors = linuxcnc.command(), linuxcnc.stat(), linuxcnc.error_channel()


def until(done: Callable[[], bool]) -> None:
    patience = time.monotonic() + PATIENCE
    while status.poll() or not done():
        if any(status.dout) and status.enabled:
            patience = time.monotonic() + PATIENCE
        if time.monotonic() > patience:
            raise TimeoutError("LinuxCNC did not do what it was told")
        if (error := errors.poll()) and "realtime delay" not in error[1]:
            sys.exit(error[1])
        time.sleep(0.02)


def do(action: Callable[..., None], *arguments: object) -> None:
    action(*arguments)
    command.wait_complete(PATIENCE)


def switch(on: bool) -> None:
    do(command.state, linuxcnc.STATE_ON if on else linuxcnc.STATE_OFF)
    until(lambda: status.enabled == on)
    time.sleep(0.6)


do(command.state, linuxcnc.STATE_ESTOP_RESET)
until(lambda: status.task_state == linuxcnc.STATE_ESTOP_RESET)
switch(True)
do(command.mode, linuxcnc.MODE_MANUAL)
command.home(-1)
until(lambda: all(status.homed[: status.joints]))
time.sleep(0.6)
for program in sys.argv[1:]:
    do(command.mode, linuxcnc.MODE_AUTO)
    do(command.program_open, program)
    command.auto(linuxcnc.AUTO_RUN, 0)
    until(lambda: any(status.dout))
    until(lambda: status.interp_state == linuxcnc.INTERP_IDLE)
    switch(False)
    switch(True)
do(command.mode, linuxcnc.MODE_MDI)
command.mdi(f"G0 X{20 if status.position[0] > 200 else 380} Y{20 if status.position[1] > 200 else 380}")
until(lambda: status.current_vel > 300)
switch(False)
switch(True)
print("The operator is done.")
