"""With this folder and the project's on PYTHONPATH, every Python process has the emulated card."""

from tests.emulator import stand_in

stand_in.install()
