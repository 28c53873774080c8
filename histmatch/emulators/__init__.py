"""Emulators: arrays in, mean and variance out."""

from histmatch.emulators.process.gaussian_process import GaussianProcess
from histmatch.emulators.protocol import Emulator
from histmatch.emulators.scikit_learn import ScikitLearn
from histmatch.emulators.torch.process import TorchProcess

__all__ = ["Emulator", "GaussianProcess", "ScikitLearn", "TorchProcess"]
