"""Emulators: arrays in, mean and variance out."""

from histmatch.emulators._process.gaussian_process import GaussianProcess
from histmatch.emulators._protocol import Emulator
from histmatch.emulators._scikit_learn import ScikitLearn
from histmatch.emulators._torch.process import TorchProcess

__all__ = ["Emulator", "GaussianProcess", "ScikitLearn", "TorchProcess"]
